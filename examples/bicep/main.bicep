// A widget in each of several regions, and one more that knows them all.

param locations string[] = ['westus', 'eastus']

@minValue(1)
param size int = 1

module regional 'widget.bicep' = [
  for location in locations: {
    name: 'widget-${location}'
    params: {
      location: location
      size: size
    }
  }
]

// Bicep has no description of this type, and would warn of that.
#disable-next-line BCP081
resource hub 'Contoso.Widgets/widgets@2024-01-01' = {
  name: 'hub'
  location: resourceGroup().location
  properties: {
    members: [for index in range(0, length(locations)): regional[index].outputs.id]
  }
}

output members array = hub.properties.members
