"""The Azure CLI and Bicep against the fakes of `armgate dev --azure`: a sample of each service's commands."""

from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples/bicep/azure.bicep"


@pytest.fixture
def g(azure_group):
    return f"-g {azure_group.name}"


@pytest.fixture
def read(azure_gateway, azure_group):
    """The properties of a resource in the group, or None. It is far quicker than az."""

    def properties(path):
        reply = azure_gateway.call("GET", f"{azure_group.id}/providers/{path}")
        assert reply.status_code in (200, 404), reply.text
        return reply.json().get("properties")

    return properties


def names(resources):
    return sorted(resource["name"] for resource in resources)


def test_subnets_rules_and_routes_are_both_children_and_arrays(azure, g, read):
    azure(f"network vnet create {g} -n net --address-prefixes 10.1.0.0/16 --subnet-name a")
    azure(f"network nsg create {g} -n guard")
    azure(f"network nsg rule create {g} --nsg-name guard -n ssh --priority 100 --destination-port-ranges 22")
    assert names(read("Microsoft.Network/networkSecurityGroups/guard")["securityRules"]) == ["ssh"]
    azure(f"network route-table create {g} -n way")
    azure(
        f"network route-table route create {g} --route-table-name way -n out --address-prefix 0.0.0.0/0"
        " --next-hop-type Internet"
    )
    assert names(read("Microsoft.Network/routeTables/way")["routes"]) == ["out"]

    azure(f"network vnet subnet create {g} --vnet-name net -n b --address-prefixes 10.1.1.0/24 --nsg guard")
    first, second = azure(f"network vnet update {g} -n net --dns-servers 10.1.0.4")["subnets"]
    assert second["networkSecurityGroup"]["id"].endswith("/guard")
    assert azure(f"resource show --ids {first['id']}")["properties"]["addressPrefix"] == "10.1.0.0/24"
    azure(f"network vnet subnet delete --ids {first['id']}")
    assert names(read("Microsoft.Network/virtualNetworks/net")["subnets"]) == ["b"]


def test_a_zone_lists_and_exports_its_records(azure, g):
    assert azure(f"network dns zone create {g} -n example.test")["nameServers"][0].endswith(".invalid.")
    record = azure(f"network dns record-set a add-record {g} -z example.test -n www -a 192.0.2.1")
    assert record["fqdn"] == "www.example.test."
    exported = azure.text(f"network dns zone export {g} -n example.test")
    assert "www 3600 IN A 192.0.2.1" in exported
    assert "IN SOA" in exported


def test_a_storage_account_has_keys_and_containers(azure, g, read):
    account = azure(f"storage account create {g} -n files --sku Standard_LRS")
    assert account["primaryEndpoints"]["blob"] == "https://files.blob.core.armgate.invalid/"
    assert azure("storage account check-name -n files")["reason"] == "AlreadyExists"

    old = azure("storage account keys list -n files --query [].value")
    new = azure(f"storage account keys renew {g} -n files --key key1 --query [].value")
    assert (new[0] == old[0], new[1] == old[1]) == (False, True)
    assert f"AccountKey={new[0]};" in azure(f"storage account show-connection-string {g} -n files")["connectionString"]

    azure(f"storage container-rm create {g} --storage-account files -n logs")
    azure(f"storage account blob-service-properties update {g} -n files --enable-versioning")
    blobs = "Microsoft.Storage/storageAccounts/files/blobServices/default"
    assert read(blobs)["isVersioningEnabled"]
    assert read(f"{blobs}/containers/logs")["publicAccess"] == "None"
    azure(f"storage account delete {g} -n files --yes")
    assert read(f"{blobs}/containers/logs") is None


def test_an_identity_gets_a_role_and_a_policy_in_a_vault(azure, g):
    principal = azure(f"identity create {g} -n app")["principalId"]
    vault = azure(f"keyvault create {g} -n safe --enable-rbac-authorization false")
    assert vault["properties"]["vaultUri"] == "https://safe.vault.armgate.invalid/"
    vault = azure(f"keyvault set-policy -n safe --object-id {principal} --secret-permissions get")
    granted = {own["objectId"]: own["permissions"]["secrets"] for own in vault["properties"]["accessPolicies"]}
    assert granted[principal] == ["get"]
    role = f"--role 'Key Vault Secrets User' --scope {vault['id']}"
    assert azure(f"role assignment create --assignee-object-id {principal} {role}")["principalId"] == principal


def test_an_identity_is_found_as_an_assignee(azure, azure_group, g):
    principal = azure(f"identity create {g} -n app")["principalId"]
    role = f"--role 'Storage Blob Data Contributor' --scope {azure_group.id}"
    assert azure(f"role assignment create --assignee {principal} {role}")["principalId"] == principal


def test_a_registry_has_credentials(azure, g):
    registry = azure(f"acr create {g} -n images --sku Basic --admin-enabled")
    assert registry["loginServer"] == "images.registry.armgate.invalid"
    old = azure("acr credential show -n images --query passwords[].value")
    new = azure("acr credential renew -n images --password-name password2 --query passwords[].value")
    assert (new[0] == old[0], new[1] == old[1]) == (True, False)


def test_a_workspace_keeps_its_id_through_an_update(azure, g):
    made = azure(f"monitor log-analytics workspace create {g} -n logs")
    changed = azure(f"monitor log-analytics workspace update {g} -n logs --retention-time 60")
    assert (changed["customerId"], changed["retentionInDays"]) == (made["customerId"], 60)


def test_a_web_app_has_settings_and_an_identity(azure, azure_gateway, azure_group, g):
    plan = azure(f"appservice plan create {g} -n plan --sku B1 --is-linux")
    properties = {"serverFarmId": plan["id"], "siteConfig": {"appSettings": [{"name": "A", "value": "1"}]}}
    site = f"{azure_group.id}/providers/Microsoft.Web/sites/shop"
    azure_gateway.call("PUT", site, {"location": "westus", "properties": properties}).raise_for_status()

    azure(f"webapp config appsettings set {g} -n shop --settings B=2")
    principal = azure(f"webapp identity assign {g} -n shop")["principalId"]
    settings = azure(f"webapp config appsettings list {g} -n shop")
    assert {setting["name"]: setting["value"] for setting in settings} == {"A": "1", "B": "2"}
    assert azure(f"webapp list {g} --query [].[kind,identity.principalId]") == [["app,linux", principal]]


def test_a_web_app_is_created_with_a_runtime(azure, azure_gateway, azure_group, g):
    plan = f"{azure_group.id}/providers/Microsoft.Web/serverfarms/plan"
    azure_gateway.call("PUT", plan, {"location": "westus", "properties": {"reserved": True}}).raise_for_status()
    made = azure(f"webapp create {g} -p plan -n blog --runtime PYTHON:3.12")
    assert made["defaultHostName"] == "blog.sites.armgate.invalid"
    assert azure(f"webapp show {g} -n blog")["siteConfig"]["linuxFxVersion"] == "PYTHON|3.12"


def test_a_machine_has_addresses_a_power_state_and_disks(azure, g, read):
    made = azure(f"vm create {g} -n box --image Ubuntu2204 --admin-username someone --generate-ssh-keys")
    assert made["powerState"] == "VM running"
    assert ip_address(made["privateIpAddress"]) in ip_network("10.0.0.0/24")
    assert ip_address(made["publicIpAddress"]) in ip_network("198.18.0.0/15")

    azure(f"vm deallocate {g} -n box")
    azure(f"disk create {g} -n data --size-gb 10")
    azure(f"vm disk attach {g} --vm-name box -n data")
    shown = azure(f"vm show -d {g} -n box")
    assert (shown["powerState"], shown["publicIps"]) == ("VM deallocated", made["publicIpAddress"])
    assert names(shown["storageProfile"]["dataDisks"]) == ["data"]
    azure(f"vm delete {g} -n box --yes")
    assert read("Microsoft.Compute/virtualMachines/box") is None


def test_a_feature_is_registered_and_unregistered(azure):
    feature = "--namespace Microsoft.Compute -n EncryptionAtHost --query properties.state"
    assert azure(f"feature show {feature}") == "NotRegistered"
    assert azure(f"feature register {feature}") == "Registered"
    assert azure("feature registration list --query [].name") == ["Microsoft.Compute/EncryptionAtHost"]
    assert azure(f"feature unregister {feature}") == "Unregistered"


def test_operations_permissions_and_locations_are_listed(azure):
    operations = azure("provider operation show -n Microsoft.Storage --query resourceTypes[].operations[].name")
    assert "Microsoft.Storage/storageAccounts/listKeys/action" in operations
    assert azure("provider permission list -n Microsoft.Storage")["value"] == []
    assert {"eastus2", "swedencentral"} <= set(names(azure("account list-locations")))


def test_the_example_is_deployed_previewed_and_deployed_again(azure, g, read):
    def deploy(more=""):
        outputs = azure(f"deployment group create {g} -f {EXAMPLE} {more}")["properties"]["outputs"]
        return {name: output["value"] for name, output in outputs.items()}

    outputs = deploy()
    account = f"Microsoft.Storage/storageAccounts/{outputs['account']}"
    assert outputs["key"] == azure(f"storage account keys list {g} -n {outputs['account']}")[0]["value"]
    assert read(f"{account}/blobServices/default/containers/uploads")
    granted = azure(f"role assignment list --all --assignee-object-id {outputs['principalId']}")
    assert [own["roleDefinitionName"] for own in granted] == ["Storage Blob Data Contributor"]
    assert granted[0]["scope"].endswith(account)

    more = """-p subnets='["web", "data", "jobs"]'"""
    assert '"10.0.2.0/24"' in azure.text(f"deployment group what-if {g} -f {EXAMPLE} {more}")
    assert deploy(more) == outputs
    assert names(read("Microsoft.Network/virtualNetworks/network")["subnets"]) == ["data", "jobs", "web"]
