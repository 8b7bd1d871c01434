# The cluster of `just e2e-kind`. Two workers, so that the replicas run on different nodes.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
  - role: worker
  - role: worker
