"""The Azure CLI: policy, management groups and the activity log."""

import json
from datetime import UTC, datetime, timedelta

from harness import NOBODY, OWNER, SUBSCRIPTION_ID, Az, Gateway, Group

ALLOWED_LOCATIONS = "e56962a6-4747-49cd-b67b-bf8b01975c4c"
SIZE = "Contoso.Widgets/widgets/size"


def create_widget(group, location="westus", size=1):
    widget = f"-g {group.name} -n w --resource-type Contoso.Widgets/widgets"
    return f"resource create {widget} -l {location} --properties '{json.dumps({'size': size})}'"


def test_a_policy_is_defined_assigned_changed_and_lifted(az, group):
    rule = {"if": {"field": SIZE, "greater": "[parameters('most')]"}, "then": {"effect": "deny"}}
    declared, given = json.dumps({"most": {"type": "Integer"}}), json.dumps({"most": {"value": 5}})
    az(f"policy definition create -n small --rules {json.dumps(json.dumps(rule))} --params '{declared}'")
    assert az("policy definition update -n small --display-name Small")["displayName"] == "Small"
    assignment = az(f"policy assignment create -n small -g {group.name} --policy small --params '{given}'")
    assert "RequestDisallowedByPolicy" in az.refusal(create_widget(group, size=6))
    assert az(f"policy assignment list -g {group.name} --query [].name") == ["small"]

    az(f"policy exemption create -n once -g {group.name} --policy-assignment {assignment['id']} -e Waiver")
    assert az(create_widget(group, size=6))["properties"]["size"] == 6
    assert "InvalidDeletePolicyDefinitionRequest" in az.refusal("policy definition delete -n small")
    az(f"policy assignment delete -n small -g {group.name}")
    az("policy definition delete -n small")


def test_a_set_with_a_built_in_refuses_a_call(az, group):
    member = {
        "policyDefinitionId": f"/providers/Microsoft.Authorization/policyDefinitions/{ALLOWED_LOCATIONS}",
        "parameters": {"listOfAllowedLocations": {"value": ["westus"]}},
    }
    az(f"policy set-definition create -n regions --definitions '{json.dumps([member])}'")
    az(f"policy assignment create -n regions -g {group.name} --policy-set-definition regions")
    assert "eastus" in az.refusal(create_widget(group, "eastus"))


def test_a_management_group_hands_down_a_deployed_policy(tmp_path):
    with Gateway.start(tmp_path) as gateway:
        az, group = Az(gateway), Group("governed")
        az(az.login_command())
        gateway.create(group.id)
        az("account management-group create -n top --no-register")
        team = az("account management-group create -n team -p top -d Team --no-register")
        assert team["details"]["parent"]["name"] == "top"
        az(f"account management-group subscription add -n team -s {SUBSCRIPTION_ID}")
        [child] = az("account management-group show -n top -e -r --no-register")["children"]
        assert [each["name"] for each in child["children"]] == [SUBSCRIPTION_ID]

        (tmp_path / "regions.bicep").write_text(f"""targetScope = 'managementGroup'
            resource regions 'Microsoft.Authorization/policyAssignments@2023-04-01' = {{
              name: 'regions'
              properties: {{
                policyDefinitionId: tenantResourceId('Microsoft.Authorization/policyDefinitions', '{ALLOWED_LOCATIONS}')
                parameters: {{ listOfAllowedLocations: {{ value: ['westus'] }} }}
              }}
            }}
            output group string = managementGroup().name
        """)
        deployed = az(f"deployment mg create -m top -l westus -f {tmp_path / 'regions.bicep'}")
        assert deployed["properties"]["outputs"]["group"]["value"] == "top"
        assert "RequestDisallowedByPolicy" in az.refusal(create_widget(group, "eastus"))

        az(f"account management-group subscription remove -n team -s {SUBSCRIPTION_ID}")
        az(create_widget(group, "eastus"))
        az("account management-group delete -n team --no-register")
        assert "team" not in az("account management-group list --no-register --query [].name")


def test_the_activity_log_lists_writes_and_changes_of_roles(az, gateway, group, widget):
    events = az(f"monitor activity-log list -g {group.name} --offset 1h")
    assert [event["status"]["value"] for event in events if event["resourceId"] == widget] == ["Succeeded", "Started"]
    [ended] = az(f"monitor activity-log list --resource-id {widget} --caller {OWNER} --status Succeeded")
    assert ended["operationName"]["value"] == "Contoso.Widgets/widgets/write"

    assignment = az(f"role assignment create --assignee-object-id {NOBODY} --role Reader --scope {group.id}")
    assert gateway.call("DELETE", assignment["id"]).ok
    # By default az ends the hour at the last whole second, which may be before both changes.
    end = f"{datetime.now(UTC) + timedelta(minutes=1):%Y-%m-%dT%H:%M:%SZ}"
    changes = [each for each in az(f"role assignment list-changelogs --end-time {end}") if each["scope"] == group.id]
    assert sorted((each["action"], each["roleName"]) for each in changes) == [
        ("Granted", "Reader"),
        ("Revoked", "Reader"),
    ]
