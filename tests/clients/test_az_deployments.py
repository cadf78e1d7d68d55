"""The Azure CLI and Bicep: template deployments."""

import json
from pathlib import Path

from harness import SUBSCRIPTION, VERSION, Group

EXAMPLE = Path(__file__).parents[2] / "examples/bicep/main.bicep"


def changes(az, arguments):
    result = az(f"deployment group what-if {arguments} --no-pretty-print")
    return {change["resourceId"].rsplit("/", 1)[1]: change["changeType"] for change in result["changes"]}


def test_the_example_is_deployed_previewed_changed_and_exported(az, gateway, group, other_group, tmp_path):
    example = f"-g {group.name} -f {EXAMPLE}"
    members = [group.resource("widget-westus"), group.resource("widget-eastus")]
    assert az(f"deployment group create {example}")["properties"]["outputs"]["members"]["value"] == members
    assert gateway.call("GET", members[1]).json()["location"] == "eastus"

    preview = az.text(f"deployment group what-if {example} -p size=2")
    assert "properties.size: 1 => 2" in preview
    az(f"deployment group create {example} -p size=2 locations='[\"eastus\"]' --mode Complete")
    assert gateway.call("GET", members[1]).json()["properties"]["size"] == 2
    assert not gateway.has(members[0])

    exported = tmp_path / "exported.json"
    exported.write_text(az.text(f"group export -n {group.name} --include-parameter-default-value"))
    assert changes(az, f"-g {group.name} -f {exported}") == {"hub": "NoChange", "widget-eastus": "NoChange"}
    az(f"deployment group create -g {other_group.name} -f {exported}")
    copy = gateway.call("GET", other_group.resource("hub")).json()
    assert copy["properties"]["members"] == [other_group.resource("widget-eastus")]


def test_an_export_in_bicep_compiles_to_the_same_resources(az, gateway, group, tmp_path):
    awkward = {"text": "it's ${not} [code]\n", "odd key": [1.5, None, {}], "copy": "[x]"}
    gateway.create(group.resource("w-1"), properties=awkward)
    body = {"resources": ["*"], "options": "IncludeParameterDefaultValue", "outputFormat": "Bicep"}
    exported = tmp_path / "exported.bicep"
    exported.write_text(gateway.call("POST", f"{group.id}/exportTemplate", body).json()["output"])
    assert changes(az, f"-g {group.name} -f {exported}") == {"w-1": "NoChange"}


def test_a_deployment_in_the_subscription_is_listed_exported_and_deleted(az, gateway, tmp_path):
    file, made = tmp_path / "groups.json", Group("made-by-template")
    declared = {"type": "Microsoft.Resources/resourceGroups", "apiVersion": VERSION, "name": made.name}
    template = {"$schema": "", "contentVersion": "1", "resources": [declared | {"location": "westus"}]}
    file.write_bytes(f"\ufeff// A comment.\r\n{json.dumps(template, indent=1)}".encode())
    assert az(f"deployment sub create -l westus -f {file}")["properties"]["outputResources"][0]["id"] == made.id
    assert az("deployment sub list --query [].name") == ["groups"]
    assert az("deployment sub export -n groups") == template
    az("deployment sub delete -n groups")
    assert not gateway.has(f"{SUBSCRIPTION}/providers/Microsoft.Resources/deployments/groups")
    assert gateway.has(made.id)


def test_a_refusal_and_a_failure_tell_their_cause(az, group, tmp_path):
    def deploy(**more):
        file = tmp_path / "bad.json"
        widget = {"type": "Contoso.Widgets/byStatus", "apiVersion": VERSION, "name": "w", "location": "westus"}
        resources = [widget, widget | {"name": "second"} | more]
        file.write_text(json.dumps({"$schema": "", "contentVersion": "1", "resources": resources}, indent=1))
        return az.refusal(f"deployment group create -g {group.name} -f {file}")

    assert "resources[1].location (line 15)" in deploy(location="[parameters('place')]")
    assert "LocationNotAvailableForResourceType" in deploy(location="nowhere", dependsOn=["w"])
    states = az(f"deployment operation group list -g {group.name} -n bad --query [].properties.provisioningState")
    assert states == ["Succeeded", "Failed"]
