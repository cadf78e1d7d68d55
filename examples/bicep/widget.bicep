param location string
param size int

#disable-next-line BCP081
resource widget 'Contoso.Widgets/widgets@2024-01-01' = {
  name: 'widget-${location}'
  location: location
  tags: { example: 'bicep' }
  properties: { size: size }
}

output id string = widget.id
