"""The Azure CLI: signing in, roles and locks."""

import json

from harness import NOBODY, OWNER, SUBSCRIPTION, SUBSCRIPTION_ID, Az

READ_WIDGETS = "Contoso.Widgets/widgets/read"


def test_a_reader_signs_in_only_with_its_secret_and_is_refused_a_write(gateway, group, widget):
    reader = Az(gateway, "reader")
    # First, because az would answer from its cache of tokens after a success.
    assert "client secret is wrong" in reader.refusal(reader.login_command(secret="guess"))
    [account] = reader(reader.login_command(tenant="contoso.example"))
    assert account["id"] == SUBSCRIPTION_ID

    assert reader(f"resource show --ids {widget}")["name"] == "w"
    refusal = reader.refusal(f"resource tag --ids {widget} --tags a=1")
    assert "AuthorizationFailed" in refusal
    assert "Contoso.Widgets/widgets/write" in refusal
    assert "AuthorizationFailed" in reader.refusal(f"group delete -n {group.name} --yes")


def test_a_custom_role_is_created_listed_updated_and_deleted(az):
    role = {"Name": "Widget Watcher", "Actions": [READ_WIDGETS], "AssignableScopes": [SUBSCRIPTION]}
    created = az(f"role definition create --role-definition '{json.dumps(role)}'")
    assert (created["roleName"], created["roleType"]) == ("Widget Watcher", "CustomRole")
    assert {"Owner", "Contributor", "Reader", "Widget Watcher"} <= set(az("role definition list --query [].roleName"))

    role |= {"Actions": ["Contoso.Widgets/*"], "NotActions": [READ_WIDGETS]}
    az(f"role definition update --role-definition '{json.dumps(role)}'")
    [listed] = az("role definition list --name 'Widget Watcher'")
    [permission] = listed["permissions"]
    assert listed["id"] == created["id"]
    assert (permission["actions"], permission["notActions"]) == (["Contoso.Widgets/*"], [READ_WIDGETS])

    az("role definition delete --name 'Widget Watcher'")
    assert "Widget Watcher" not in az("role definition list --custom-role-only true --query [].roleName")


def test_an_assignment_grants_access_until_it_is_deleted(az, gateway, group, widget):
    assignment = f"--assignee-object-id {NOBODY} --role Reader --scope {group.id}"
    created = az(f"role assignment create {assignment}")
    assert (created["principalId"], created["principalType"]) == (NOBODY, "ServicePrincipal")
    assert az(f"role assignment create {assignment}")["id"] == created["id"]
    [row] = az.text(f"role assignment list --scope {group.id} -o table").splitlines()[2:]
    assert row.split() == ["nobody", "Reader", group.id]
    inherited = az(f"role assignment list --scope {widget} --include-inherited")
    assert {(OWNER, "Owner"), (NOBODY, "Reader")} <= {(a["principalId"], a["roleDefinitionName"]) for a in inherited}

    nobody = Az(gateway, "nobody")
    nobody(nobody.login_command())
    assert nobody("group list --query [].name") == [group.name]
    az(f"role assignment delete {assignment}")
    assert "AuthorizationFailed" in nobody.refusal(f"group show -n {group.name}")


def test_an_assignee_may_be_given_as_a_client_id_or_an_object_id(az, gateway, group):
    client_id = gateway.exports_for("nobody")["AZURE_CLIENT_ID"]
    assert (
        az(f"role assignment create --assignee {client_id} --role Reader --scope {group.id}")["principalId"] == NOBODY
    )
    assert az(f"role assignment list --assignee {NOBODY} --scope {group.id} --query [].principalName") == ["nobody"]
    az(f"role assignment delete --assignee nobody --scope {group.id}")
    assert az(f"role assignment list --scope {group.id}") == []


def test_a_lock_on_a_group_stops_the_owner_deleting_until_it_is_removed(az, gateway, group, widget):
    created = az(f"lock create -n keep -g {group.name} --lock-type CanNotDelete --notes why")
    assert (created["level"], created["notes"]) == ("CanNotDelete", "why")
    assert az(f"lock list -g {group.name} --query [].name") == ["keep"]
    assert "ScopeLocked" in az.refusal(f"group delete -n {group.name} --yes")
    az(f"lock delete -n keep -g {group.name}")
    az(f"resource delete --ids {widget}")
    assert not gateway.has(widget)


def test_a_read_only_lock_on_a_resource_stops_changes(az, group, widget):
    on_widget = f"-g {group.name} --resource w --resource-type Contoso.Widgets/widgets"
    created = az(f"lock create -n freeze {on_widget} --lock-type ReadOnly")
    assert az(f"lock show --ids {created['id']}")["level"] == "ReadOnly"
    assert "ScopeLocked" in az.refusal(f"resource tag --ids {widget} --tags a=1")
    az(f"lock delete -n freeze {on_widget}")
    assert az(f"lock list {on_widget}") == []
