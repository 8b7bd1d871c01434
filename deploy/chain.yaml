# Makes the operator follow the chain. Put in the `node` and the `from` of your provider's own values,
# and name this file under `patches` in kustomization.yaml.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: akash-port-operator
  namespace: akash-services
spec:
  template:
    spec:
      containers:
        - name: operator
          env:
            - {name: AKASH_PORTS_NODE, value: "http://akash-node-1:26657"}
            - {name: AKASH_PORTS_PROVIDER, value: YOUR_ADDRESS}
