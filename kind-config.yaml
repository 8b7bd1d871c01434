# The cluster of `just e2e-kind`. Two workers, so that the replicas run on different nodes.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
    # The first port that a new install promises. The first scenario dials it.
    extraPortMappings:
      - {containerPort: 30100, hostPort: 30100, listenAddress: 127.0.0.1}
  - role: worker
  - role: worker
