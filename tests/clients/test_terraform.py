"""OpenTofu and the unmodified azurerm provider, in a shell that has evaluated `armgate env`.

The provider sleeps for most of its time, so all scenarios start together, and each test waits for one of them.
"""

import json
import os
import re
import subprocess
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import pytest

from harness import NOBODY, SUBSCRIPTION_ID, VERSION, Gateway, Group

EXAMPLE = Path(__file__).parents[2] / "examples/terraform/main.tf"
PROVIDER = 'provider "azurerm" {\n  features {}\n}\n'
COMMAND_SECONDS = 360


class Tofu:
    """OpenTofu in a folder of its own, which takes the provider from beside the program and not from a registry."""

    def __init__(self, gateway: Gateway, folder: Path) -> None:
        self.folder = folder
        self.program = Path(os.environ["TOFU"])
        self.variables = gateway.exports | {"TF_CLI_CONFIG_FILE": str(folder / "tofurc")}
        mirror = json.dumps(str(folder / "mirror"))
        (folder / "tofurc").write_text(f"provider_installation {{\n  filesystem_mirror {{ path = {mirror} }}\n}}\n")

    def init(self, configuration: str) -> None:
        (self.folder / "main.tf").write_text(configuration)
        # A mirror's first folder names a registry, and conda-forge's is not the one that OpenTofu assumes.
        (address,) = re.findall(r"provider\[(.+?)\]", self("providers"))
        (installed,) = self.program.parents[1].glob("plugins/*/hashicorp/azurerm")
        for build in installed.glob("*/*"):
            link = self.folder / "mirror" / address / build.relative_to(installed)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(build)
        self("init")

    def apply(self) -> dict[str, Any]:
        """The attributes of each resource, by its address."""
        self("apply", "-auto-approve")
        self.assert_empty_plan()
        resources = json.loads(self("state", "pull"))["resources"]
        return {f"{each['type']}.{each['name']}": each["instances"][0]["attributes"] for each in resources}

    def import_afresh(self, resources: dict[str, Any]) -> None:
        (self.folder / "terraform.tfstate").unlink()
        for address, attributes in resources.items():
            self("import", address, attributes["id"])
        self.assert_empty_plan()

    def assert_empty_plan(self) -> None:
        self("plan", "-detailed-exitcode")

    def destroy(self) -> None:
        self("destroy", "-auto-approve")

    def __call__(self, *arguments: str) -> str:
        done = subprocess.run(
            [self.program, *arguments],
            cwd=self.folder,
            env=self.variables | {"TF_CLI_ARGS": "-no-color"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
            check=False,
        )
        assert done.returncode == 0, f"tofu {' '.join(arguments)}\n{done.stdout}\n{done.stderr}"
        return done.stdout


def existing_group(gateway: Gateway, name: str) -> Group:
    """Made without the provider, which would sleep over it."""
    group = Group(name)
    gateway.create(group.id)
    return group


def a_group(gateway: Gateway, tofu: Tofu) -> None:
    group = Group("by-tofu")
    tofu.init(f"""{PROVIDER}
        resource "azurerm_resource_group" "it" {{
          name     = "{group.name}"
          location = "West Europe"
          tags     = {{ team = "blue" }}
        }}
    """)
    made = tofu.apply()
    assert gateway.call("GET", group.id).json()["tags"] == {"team": "blue"}
    tofu.import_afresh(made)
    tofu.destroy()
    assert not gateway.has(group.id)


def a_role_assignment(gateway: Gateway, tofu: Tofu) -> None:
    group = existing_group(gateway, "assigned")
    tofu.init(f"""{PROVIDER}
        resource "azurerm_role_assignment" "it" {{
          scope                = "{group.id}"
          role_definition_name = "Storage Blob Data Reader"
          principal_id         = "{NOBODY}"
        }}
    """)
    made = tofu.apply()
    assignment = made["azurerm_role_assignment.it"]["id"]
    assert gateway.call("GET", assignment).json()["properties"]["principalId"] == NOBODY
    tofu.import_afresh(made)
    tofu.destroy()
    assert not gateway.has(assignment)


def a_network(gateway: Gateway, tofu: Tofu) -> None:
    group = existing_group(gateway, "networked")
    tofu.init(f"""{PROVIDER}
        resource "azurerm_virtual_network" "it" {{
          name                = "network"
          resource_group_name = "{group.name}"
          location            = "West Europe"
          address_space       = ["10.0.0.0/16"]
        }}
        resource "azurerm_subnet" "it" {{
          name                 = "apps"
          resource_group_name  = "{group.name}"
          virtual_network_name = azurerm_virtual_network.it.name
          address_prefixes     = ["10.0.1.0/24"]
        }}
    """)
    made = tofu.apply()
    network, subnet = made["azurerm_virtual_network.it"]["id"], made["azurerm_subnet.it"]["id"]
    assert [each["id"] for each in gateway.call("GET", network).json()["properties"]["subnets"]] == [subnet]
    tofu.import_afresh(made)
    tofu.destroy()
    assert not gateway.has(network)


def a_template_deployment(gateway: Gateway, tofu: Tofu) -> None:
    group = existing_group(gateway, "deployed")
    tofu.init(f"""{PROVIDER}
        resource "azurerm_resource_group_template_deployment" "it" {{
          name                = "widget"
          resource_group_name = "{group.name}"
          deployment_mode     = "Incremental"
          tags                = {{ team = "blue" }}
          parameters_content  = jsonencode({{ size = {{ value = 3 }} }})
          template_content    = file("template.json")
        }}
    """)
    widget = {"type": "Contoso.Widgets/widgets", "apiVersion": VERSION, "name": "w", "location": "westus"}
    template = {
        "$schema": "",
        "contentVersion": "1.0.0.0",
        "parameters": {"size": {"type": "int"}},
        "resources": [widget | {"properties": {"size": "[parameters('size')]"}}],
        "outputs": {"size": {"type": "int", "value": "[reference('w').size]"}},
    }
    (tofu.folder / "template.json").write_text(json.dumps(template))
    made = tofu.apply()
    deployment = made["azurerm_resource_group_template_deployment.it"]
    assert json.loads(deployment["output_content"])["size"]["value"] == 3
    assert gateway.has(group.resource("w"))
    tofu.import_afresh(made)
    tofu.destroy()
    assert not gateway.has(deployment["id"])
    assert not gateway.has(group.resource("w"))


def a_policy(gateway: Gateway, tofu: Tofu) -> None:
    group = existing_group(gateway, "ruled")
    tofu.init(f"""{PROVIDER}
        resource "azurerm_policy_definition" "it" {{
          name         = "no-x"
          display_name = "No x"
          policy_type  = "Custom"
          mode         = "Indexed"
          parameters   = jsonencode({{ name = {{ type = "String" }} }})
          policy_rule  = jsonencode({{ if = {{ field = "name", equals = "[parameters('name')]" }}, then = {{ effect = "deny" }} }})
        }}
        resource "azurerm_resource_group_policy_assignment" "it" {{
          name                 = "no-x"
          resource_group_id    = "{group.id}"
          policy_definition_id = azurerm_policy_definition.it.id
          parameters           = jsonencode({{ name = {{ value = "x" }} }})
        }}
    """)
    made = tofu.apply()
    assert gateway.call("PUT", group.resource("x"), {"location": "westus"}).status_code == 403
    tofu.destroy()
    assert not gateway.has(made["azurerm_policy_definition.it"]["id"])


def a_management_group(gateway: Gateway, tofu: Tofu) -> None:
    tofu.init(f"""{PROVIDER}
        resource "azurerm_management_group" "it" {{
          name             = "by-tofu"
          display_name     = "By OpenTofu"
          subscription_ids = ["{SUBSCRIPTION_ID}"]
        }}
    """)
    made = tofu.apply()
    group = made["azurerm_management_group.it"]["id"]
    assert gateway.has(f"{group}/subscriptions/{SUBSCRIPTION_ID}")
    tofu.import_afresh(made)
    tofu.destroy()
    assert not gateway.has(group)


def the_example(gateway: Gateway, tofu: Tofu) -> None:
    tofu.init(EXAMPLE.read_text())
    made = tofu.apply()
    assignment = gateway.call("GET", made["azurerm_role_assignment.operator"]["id"]).json()
    assert assignment["properties"]["principalId"] == made["azurerm_user_assigned_identity.operator"]["principal_id"]
    assert ip_address(tofu("output", "-raw", "address")).version == 4
    tofu.destroy()
    assert not gateway.has(made["azurerm_resource_group.example"]["id"])


SCENARIOS = [a_policy, the_example, a_management_group, a_group, a_role_assignment, a_network, a_template_deployment]


@pytest.fixture(scope="module")
def running(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[Any, Future]]:
    """Only the scenarios whose tests are selected."""
    chosen = [item.callspec.params["scenario"] for item in request.session.items if item.module is request.module]
    with (
        Gateway.start(tmp_path_factory.mktemp("azure"), azure=True) as gateway,
        ThreadPoolExecutor(len(chosen)) as pool,
    ):
        yield {each: pool.submit(each, gateway, Tofu(gateway, tmp_path_factory.mktemp("tofu"))) for each in chosen}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_from_apply_to_destroy(running, scenario):
    running[scenario].result()
