// For `armgate dev --azure`: a storage account, an identity that may write to it, and a network.

param location string = resourceGroup().location
param subnets string[] = ['web', 'data']

var addressSpace = '10.0.0.0/16'
var blobDataContributor = 'ba92f5b4-2d11-453d-a403-e96b0029c9fe'

resource storage 'Microsoft.Storage/storageAccounts@2023-05-01' = {
  name: 'st${uniqueString(resourceGroup().id)}'
  location: location
  kind: 'StorageV2'
  sku: { name: 'Standard_LRS' }

  resource blobs 'blobServices' existing = {
    name: 'default'

    resource uploads 'containers' = {
      name: 'uploads'
    }
  }
}

resource identity 'Microsoft.ManagedIdentity/userAssignedIdentities@2023-01-31' = {
  name: 'uploader'
  location: location
}

resource assignment 'Microsoft.Authorization/roleAssignments@2022-04-01' = {
  name: guid(storage.id, identity.id, blobDataContributor)
  scope: storage
  properties: {
    roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', blobDataContributor)
    principalId: identity.properties.principalId
    principalType: 'ServicePrincipal'
  }
}

resource network 'Microsoft.Network/virtualNetworks@2023-05-01' = {
  name: 'network'
  location: location
  properties: {
    addressSpace: { addressPrefixes: [addressSpace] }
    subnets: [
      for (name, index) in subnets: {
        name: name
        properties: { addressPrefix: cidrSubnet(addressSpace, 24, index) }
      }
    ]
  }
}

output account string = storage.name
output blobEndpoint string = storage.properties.primaryEndpoints.blob
output principalId string = identity.properties.principalId

// This key opens nothing. Keep a real one out of outputs.
#disable-next-line outputs-should-not-contain-secrets
output key string = storage.listKeys().keys[0].value
