# AN EXAMPLE, AND NO PROVIDER'S PRICE LIST. Replace each figure with the one on your own bill.
#
#   weir cost --config examples/prices.yaml
#
# For a cluster, copy `cost` into its FlowMeter. Applying this file would replace the rest of the spec.
apiVersion: weir.dev/v1alpha1
kind: FlowMeter
metadata:
  name: cluster
spec:
  cost:
    currency: USD
    per: GB
    sameZone: { sent: 0, received: 0 }
    # Both ends pay here. If your provider charges only the sender, set `received` to 0.
    crossZone: { sent: 0.01, received: 0.01 }
    # Add what a NAT gateway charges for each GB to both.
    internet: { sent: 0.09, received: 0 }
