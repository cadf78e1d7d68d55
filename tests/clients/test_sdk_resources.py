"""The Python SDK: subscriptions, groups, providers, resources and tags."""

import pytest
from azure.core.exceptions import HttpResponseError, ResourceNotFoundError
from azure.core.rest import HttpRequest
from azure.mgmt.resource.deployments import DeploymentsMgmtClient
from azure.mgmt.resource.resources import ResourceManagementClient
from azure.mgmt.resource.subscriptions import SubscriptionClient

from harness import SUBSCRIPTION_ID, TENANT, VERSION, Group


@pytest.fixture(scope="module")
def client(gateway):
    return gateway.sdk(ResourceManagementClient, subscription_id=SUBSCRIPTION_ID)


def send(client, method, url):
    reply = client.send_request(HttpRequest(method, url))
    reply.raise_for_status()
    return reply.json()


def test_the_subscription_its_tenant_and_its_locations_are_found(gateway):
    client = gateway.sdk(SubscriptionClient, credential_scopes=[f"{gateway.endpoint}/.default"])
    assert [found.subscription_id for found in client.subscriptions.list()] == [SUBSCRIPTION_ID]
    assert client.subscriptions.get(SUBSCRIPTION_ID).display_name == "Client tests"
    assert [found.tenant_id for found in client.tenants.list()] == [TENANT]
    assert "East US" in [found.display_name for found in client.subscriptions.list_locations(SUBSCRIPTION_ID)]


def test_a_group_is_created_updated_listed_and_deleted_with_what_it_holds(client, gateway):
    groups, group = client.resource_groups, Group("Sdk-Gruppé(1)")
    assert groups.create_or_update(group.name, {"location": "West US"}).id == group.id
    assert groups.update(group.name, {"tags": {"team": "sdk"}}).tags == {"team": "sdk"}
    assert [found.name for found in groups.list(filter="tagName eq 'team' and tagValue eq 'sdk'")] == [group.name]
    assert groups.check_existence(group.name)

    gateway.create(group.resource("w"))
    groups.begin_delete(group.name).result()
    assert not groups.check_existence(group.name)


def test_a_provider_is_listed_registered_and_unregistered(client):
    assert "Contoso.Widgets" in [provider.namespace for provider in client.providers.list()]
    assert client.providers.register("Fabrikam.Gadgets").registration_state == "Registered"
    assert client.providers.get("Fabrikam.Gadgets").resource_types[0].api_versions == [VERSION]
    assert client.providers.unregister("Fabrikam.Gadgets").registration_state == "Unregistered"


def test_a_resource_is_created_read_changed_and_deleted(client, group):
    resources, named = client.resources, (group.name, "Contoso.Widgets", "", "widgets", "w")
    body = {"location": "East US", "properties": {"size": 1}}
    created = resources.begin_create_or_update(*named, body, api_version=VERSION).result()
    assert resources.check_existence(*named, api_version=VERSION)
    resources.begin_update_by_id(created.id, {"tags": {"colour": "red"}}, api_version=VERSION).result()
    read = resources.get(*named, api_version=VERSION)
    assert (read.location, read.tags, read.properties["size"]) == ("East US", {"colour": "red"}, 1)
    assert send(client, "POST", f"{created.id}/restart?api-version={VERSION}")["restarted"] is True

    resources.begin_delete(*named, api_version=VERSION).result()
    assert not resources.check_existence_by_id(created.id, api_version=VERSION)
    with pytest.raises(ResourceNotFoundError, match="ResourceNotFound"):
        resources.get_by_id(created.id, api_version=VERSION)


def test_a_move_is_validated_and_carried_out(client, gateway, group, other_group, widget):
    move = {"resources": [widget], "targetResourceGroup": other_group.id}
    client.resources.begin_validate_move_resources(group.name, move).result()
    assert gateway.has(widget)
    client.resources.begin_move_resources(group.name, move).result()
    assert [moved.id for moved in client.resources.list_by_resource_group(other_group.name)] == [
        other_group.resource("w")
    ]
    assert not gateway.has(widget)


@pytest.mark.parametrize("kind", ["group", "widgets", "byStatus", "byLocation"])
def test_tags_are_replaced_merged_and_deleted_at_a_scope(client, group, kind):
    tags, scope = client.tags, group.id if kind == "group" else group.resource("w", kind)
    if kind != "group":
        client.resources.begin_create_or_update_by_id(scope, {"location": "eastus"}, api_version=VERSION).result()
    tags.begin_create_or_update_at_scope(scope, {"properties": {"tags": {"a": "1"}}}).result()
    merged = tags.begin_update_at_scope(scope, {"operation": "Merge", "properties": {"tags": {"b": "2"}}}).result()
    assert merged.properties.tags == {"a": "1", "b": "2"}
    tags.begin_delete_at_scope(scope).result()
    assert not tags.get_at_scope(scope).properties.tags


@pytest.mark.parametrize("kind", ["byStatus", "byLocation"])
def test_a_long_running_operation_is_followed_to_its_end(client, gateway, group, kind):
    resources, slow = client.resources, group.resource("slow", kind)
    statuses = []
    options = {"api_version": VERSION, "raw_response_hook": lambda r: statuses.append(r.http_response.status_code)}
    created = resources.begin_create_or_update_by_id(slow, {"location": "eastus"}, **options).result()
    assert created.properties["provisioningState"] == "Succeeded"
    assert statuses[0] == {"byStatus": 201, "byLocation": 202}[kind]
    assert len(statuses) > 1

    assert resources.begin_update_by_id(slow, {"tags": {"a": "1"}}, api_version=VERSION).result().tags == {"a": "1"}
    resources.begin_delete_by_id(slow, api_version=VERSION).result()
    assert not gateway.has(slow)


def test_the_pager_walks_a_groups_resources(client, group, scattered):
    pages = [
        [item.name for item in page] for page in client.resources.list_by_resource_group(group.name, top=4).by_page()
    ]
    assert pages == [scattered[:4], scattered[4:8], scattered[8:]]


def test_a_providers_list_is_paged_across_regions(client, group, scattered):
    pages = [send(client, "GET", f"{group.id}/providers/Contoso.Widgets/widgets?api-version={VERSION}")]
    while pages[-1].get("nextLink") and len(pages) <= len(scattered):
        pages.append(send(client, "GET", pages[-1]["nextLink"]))
    assert len(pages) > 1
    assert sorted(item["name"] for page in pages for item in page["value"]) == scattered


def test_a_throttled_call_waits_and_succeeds(throttled):
    group = Group("busy")
    throttled.create(group.id)
    groups = throttled.sdk(ResourceManagementClient, subscription_id=SUBSCRIPTION_ID).resource_groups
    assert [groups.get(group.name).name for _ in range(2)] == ["busy", "busy"]
    throttled.wait_for_log(429, "/busy")


def test_a_template_is_deployed_and_a_broken_one_is_refused(gateway, client, group):
    deployments = gateway.sdk(DeploymentsMgmtClient, subscription_id=SUBSCRIPTION_ID).deployments

    def deploy(template):
        body = {"properties": {"mode": "Incremental", "template": template}}
        return deployments.begin_create_or_update(group.name, "d", body, polling_interval=0.1).result()

    with pytest.raises(HttpResponseError, match=r"needs the key '\$schema'"):
        deploy({})
    widget = {"type": "Contoso.Widgets/widgets", "apiVersion": VERSION, "name": "w", "location": "eastus"}
    schema = "https://schema.management.azure.com/schemas/2019-04-01/deploymentTemplate.json#"
    done = deploy({"$schema": schema, "contentVersion": "1.0.0.0", "resources": [widget]})
    assert done.properties.provisioning_state == "Succeeded"
    assert [resource.name for resource in client.resources.list_by_resource_group(group.name)] == ["w"]
