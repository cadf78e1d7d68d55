"""The Azure CLI: accounts, groups, providers, resources and tags."""

import pytest

from harness import SUBSCRIPTION_ID, TENANT, VERSION, Az, Group


def test_account_shows_the_subscription_and_its_locations(az, gateway):
    [account] = az("account list --refresh")
    assert (account["id"], account["tenantId"], account["name"]) == (SUBSCRIPTION_ID, TENANT, "Client tests")
    assert az("account show")["environmentName"] == "armgate"
    assert ["eastus", "East US"] in az("account list-locations --query [].[name,displayName]")
    assert not (gateway.folder / ".azure").exists(), "az wrote to the user's real profile"


def test_a_group_is_created_updated_listed_and_deleted_with_what_it_holds(az, gateway):
    group = Group("Az-Group(1)")
    created = az(f"group create -n '{group.name}' -l 'West US' --tags team=az")
    assert (created["id"], created["location"]) == (group.id, "westus")
    assert az(f"group update -n '{group.name}' --set tags.stage=two")["tags"] == {"team": "az", "stage": "two"}
    [row] = az.text("group list --tag team=az -o table").splitlines()[2:]
    assert row.split() == [group.name, "westus", "Succeeded"]
    assert az(f"group exists -n '{group.name}'") is True

    gateway.create(group.resource("w"))
    az(f"group delete -n '{group.name}' --yes")
    assert az(f"group exists -n '{group.name}'") is False
    assert "ResourceGroupNotFound" in az.refusal(f"group show -n '{group.name}'")


def test_a_provider_is_listed_registered_and_unregistered(az):
    assert {"Contoso.Widgets", "Fabrikam.Gadgets"} <= set(az("provider list --query [].namespace"))
    az("provider register -n Fabrikam.Gadgets --wait")
    shown = az("provider show -n Fabrikam.Gadgets")
    assert (shown["registrationState"], shown["resourceTypes"][0]["apiVersions"]) == ("Registered", [VERSION])
    az("provider unregister -n Fabrikam.Gadgets --wait")
    assert az("provider show -n Fabrikam.Gadgets")["registrationState"] == "Unregistered"


def test_a_resource_is_created_shown_changed_and_deleted(az, gateway, group):
    named = f"-g {group.name} -n w --resource-type Contoso.Widgets/widgets"
    created = az(f"""resource create {named} -l 'East US' --properties '{{"size": 1}}'""")
    assert (created["id"].lower(), created["properties"]["size"]) == (group.resource("w").lower(), 1)
    assert az(f"resource tag {named} --tags colour=red")["tags"] == {"colour": "red"}
    assert az(f"resource update --ids {created['id']} --set properties.size=2")["properties"]["size"] == 2
    shown = az(f"resource show {named}")
    assert (shown["location"], shown["tags"], shown["properties"]["size"]) == ("eastus", {"colour": "red"}, 2)

    az(f"resource delete {named}")
    assert not gateway.has(group.resource("w"))
    assert "ResourceNotFound" in az.refusal(f"resource show {named}")


def test_a_child_resource_is_created_under_its_parent(az, group, widget):
    named = f"-g {group.name} --namespace Contoso.Widgets --parent widgets/w --resource-type gears -n g"
    az(f"""resource create {named} --properties '{{"teeth": 12}}'""")
    assert az(f"resource show --ids {widget}/gears/g")["properties"]["teeth"] == 12


def test_resources_are_listed_by_group_location_and_tag(az, gateway, group, other_group, widget):
    gateway.create(group.resource("tagged"), "westus", tags={group.name: "yes"})
    gateway.create(other_group.resource("elsewhere"), "eastus")
    assert az(f"resource list -g {group.name} --query [].name") == ["tagged", "w"]
    assert az(f"resource list -g {group.name} -l eastus --query [].id") == [widget]
    assert az(f"resource list --tag {group.name}=yes --query [].name") == ["tagged"]


def test_an_action_reaches_the_resource(az, gateway, widget):
    az(f"resource invoke-action --ids {widget} --action restart")
    gateway.wait_for_log(200, f"{widget}/restart")
    assert "does not answer POST" in az.refusal(f"resource invoke-action --ids {widget} --action explode")
    assert az(f"rest --method post --url {widget}/restart?api-version={VERSION}") == {"id": widget, "restarted": True}


def test_a_resource_moves_to_another_group(az, gateway, other_group, widget):
    az(f"resource move --ids {widget} --destination-group {other_group.name}")
    assert az(f"resource list -g {other_group.name} --query [].id") == [other_group.resource("w")]
    assert not gateway.has(widget)


def test_tags_are_replaced_merged_and_deleted_by_id(az, gateway, widget):
    assert az(f"tag create --resource-id {widget} --tags a=1")["properties"]["tags"] == {"a": "1"}
    az(f"tag update --resource-id {widget} --operation merge --tags b=2")
    assert az(f"tag list --resource-id {widget}")["properties"]["tags"] == {"a": "1", "b": "2"}
    az(f"tag delete --resource-id {widget} --yes")
    assert not gateway.call("GET", widget).json().get("tags")


def test_a_tag_name_is_predefined_with_a_value(az):
    assert az("tag create -n cost")["tagName"] == "cost"
    az("tag add-value -n cost --value high")
    [cost] = [tag for tag in az("tag list") if tag["tagName"] == "cost"]
    assert [value["tagValue"] for value in cost["values"]] == ["high"]


@pytest.mark.parametrize(("kind", "first_answer"), [("byStatus", 201), ("byLocation", 202)])
def test_a_long_running_operation_is_followed_to_its_end(az, gateway, group, kind, first_answer):
    slow = group.resource("slow", kind)
    created = az(f"resource create --id {slow} -l eastus --properties {{}}")
    assert (created["name"], created["properties"]["provisioningState"]) == ("slow", "Succeeded")
    gateway.wait_for_log(first_answer, slow)
    az(f"resource delete --ids {slow}")
    gateway.wait_for_log(202, slow, times=2 if first_answer == 202 else 1)
    assert not gateway.has(slow)


def test_rest_pages_through_a_list_that_spans_regions(az, group, scattered):
    link = f"/subscriptions/{{subscriptionId}}/resourceGroups/{group.name}/providers/Contoso.Widgets/widgets"
    link, pages = f"{link}?api-version={VERSION}", []
    while link and len(pages) <= len(scattered):
        pages.append(az(f"rest --url '{link}'"))
        link = pages[-1].get("nextLink")
    assert len(pages) > 1
    assert sorted(item["name"] for page in pages for item in page["value"]) == scattered
    assert az(f"resource list -g {group.name} --query [].name") == scattered


def test_a_throttled_command_waits_and_succeeds(throttled):
    az, group = Az(throttled), Group("busy")
    az(az.login_command())
    throttled.create(group.id)
    widget = throttled.create(group.resource("w"))
    # It reads the provider's versions, then the resource.
    assert az(f"resource show --ids {widget}")["name"] == "w"
    throttled.wait_for_log(429, widget)
