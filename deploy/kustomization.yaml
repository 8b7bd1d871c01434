# The chart's default install, for `kubectl apply -k deploy`. To use your own image:
#   images: [{name: akash-port-operator, newName: example.com/akash-port-operator}]
# To follow the chain, fill in chain.yaml and add:
#   patches: [{path: chain.yaml}]
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - install.yaml
