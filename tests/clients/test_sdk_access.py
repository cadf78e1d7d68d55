"""The Python SDK: credentials, roles and locks."""

from uuid import uuid4

import pytest
from azure.core.exceptions import ClientAuthenticationError, HttpResponseError
from azure.mgmt.authorization import AuthorizationManagementClient
from azure.mgmt.resource.locks import ManagementLockClient
from azure.mgmt.resource.resources import ResourceManagementClient

from harness import NOBODY, SUBSCRIPTION, SUBSCRIPTION_ID, VERSION


def resources_as(gateway, principal, secret=""):
    return gateway.sdk(ResourceManagementClient, principal, secret, subscription_id=SUBSCRIPTION_ID).resources


def test_a_wrong_secret_is_refused_with_its_cause(gateway, widget):
    with pytest.raises(ClientAuthenticationError, match="client secret is wrong"):
        resources_as(gateway, "owner", "guess").get_by_id(widget, api_version=VERSION)


def test_a_reader_is_refused_a_write(gateway, widget):
    reader = resources_as(gateway, "reader")
    assert reader.get_by_id(widget, api_version=VERSION).name == "w"
    with pytest.raises(HttpResponseError, match="AuthorizationFailed"):
        reader.begin_delete_by_id(widget, api_version=VERSION)
    assert gateway.has(widget)


def test_a_custom_role_grants_what_it_says_for_as_long_as_it_is_assigned(gateway, group, widget):
    owner = gateway.sdk(AuthorizationManagementClient, subscription_id=SUBSCRIPTION_ID)
    nobody, role_name, assignment_name = resources_as(gateway, "nobody"), str(uuid4()), str(uuid4())

    def define(**permission):
        role = {"role_name": "Widget Keeper", "permissions": [permission], "assignable_scopes": [SUBSCRIPTION]}
        return owner.role_definitions.create_or_update(SUBSCRIPTION, role_name, role)

    role = define(actions=["Contoso.Widgets/*/read"])
    assert [found.id for found in owner.role_definitions.list(group.id, "roleName eq 'Widget Keeper'")] == [role.id]
    owner.role_assignments.create(group.id, assignment_name, {"role_definition_id": role.id, "principal_id": NOBODY})
    [listed] = owner.role_assignments.list_for_scope(group.id, f"principalId eq '{NOBODY}'")
    assert (listed.name, listed.scope, listed.role_definition_id) == (assignment_name, group.id, role.id)
    assert nobody.get_by_id(widget, api_version=VERSION).name == "w"

    define(actions=["Contoso.Widgets/*"], not_actions=["*/delete"])
    own_view = gateway.sdk(AuthorizationManagementClient, "nobody", subscription_id=SUBSCRIPTION_ID)
    assert [found.not_actions for found in own_view.permissions.list_for_resource_group(group.name)] == [["*/delete"]]
    assert nobody.begin_update_by_id(widget, {"tags": {"a": "1"}}, api_version=VERSION).result().tags == {"a": "1"}
    with pytest.raises(HttpResponseError, match="AuthorizationFailed"):
        nobody.begin_delete_by_id(widget, api_version=VERSION)

    owner.role_assignments.delete(group.id, assignment_name)
    with pytest.raises(HttpResponseError, match="AuthorizationFailed"):
        nobody.get_by_id(widget, api_version=VERSION)
    assert owner.role_definitions.delete(SUBSCRIPTION, role_name).role_name == "Widget Keeper"


def test_a_lock_by_scope_binds_the_owner_until_it_is_deleted(gateway, group, widget):
    locks = gateway.sdk(ManagementLockClient, subscription_id=SUBSCRIPTION_ID).management_locks
    owner = resources_as(gateway, "owner")
    created = locks.create_or_update_by_scope(widget, "keep", {"level": "CanNotDelete"})
    assert created.id == f"{widget}/providers/Microsoft.Authorization/locks/keep"
    assert [lock.level for lock in locks.list_at_resource_group_level(group.name)] == ["CanNotDelete"]
    with pytest.raises(HttpResponseError, match="ScopeLocked"):
        owner.begin_delete_by_id(widget, api_version=VERSION)

    locks.delete_at_resource_level(group.name, "Contoso.Widgets", "", "widgets", "w", "keep")
    owner.begin_delete_by_id(widget, api_version=VERSION).result()
    assert not gateway.has(widget)
