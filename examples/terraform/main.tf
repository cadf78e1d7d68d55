# A group with a network, an identity that may manage the network, and a template deployment.
# Nothing here is particular to armgate. With `armgate dev --azure` running:
#
#   eval "$(armgate env)"
#   tofu -chdir=examples/terraform init
#   tofu -chdir=examples/terraform apply

terraform {
  required_providers {
    azurerm = {
      source  = "hashicorp/azurerm"
      version = "~> 4.0"
    }
  }
}

provider "azurerm" {
  features {}
}

resource "azurerm_resource_group" "example" {
  name     = "terraform-example"
  location = "West Europe"
}

resource "azurerm_virtual_network" "example" {
  name                = "network"
  resource_group_name = azurerm_resource_group.example.name
  location            = azurerm_resource_group.example.location
  address_space       = ["10.0.0.0/16"]
}

resource "azurerm_subnet" "apps" {
  name                 = "apps"
  resource_group_name  = azurerm_resource_group.example.name
  virtual_network_name = azurerm_virtual_network.example.name
  address_prefixes     = ["10.0.1.0/24"]
}

resource "azurerm_user_assigned_identity" "operator" {
  name                = "operator"
  resource_group_name = azurerm_resource_group.example.name
  location            = azurerm_resource_group.example.location
}

resource "azurerm_role_assignment" "operator" {
  scope                = azurerm_resource_group.example.id
  role_definition_name = "Network Contributor"
  principal_id         = azurerm_user_assigned_identity.operator.principal_id
}

resource "azurerm_resource_group_template_deployment" "address" {
  name                = "address"
  resource_group_name = azurerm_resource_group.example.name
  deployment_mode     = "Incremental"
  parameters_content  = jsonencode({ name = { value = "front" } })

  template_content = jsonencode({
    "$schema"      = "https://schema.management.azure.com/schemas/2019-04-01/deploymentTemplate.json#"
    contentVersion = "1.0.0.0"
    parameters     = { name = { type = "String" } }
    resources = [{
      type       = "Microsoft.Network/publicIPAddresses"
      apiVersion = "2024-05-01"
      name       = "[parameters('name')]"
      location   = "[resourceGroup().location]"
      sku        = { name = "Standard" }
      properties = { publicIPAllocationMethod = "Static" }
    }]
    outputs = {
      address = { type = "String", value = "[reference(parameters('name')).ipAddress]" }
    }
  })
}

output "address" {
  value = jsondecode(azurerm_resource_group_template_deployment.address.output_content).address.value
}
