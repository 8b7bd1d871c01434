# A server that announces the port that it listens on, and has no setting for another.
#   akash-ports plan examples/passthrough.yaml
version: "2.0"
services:
  game:
    image: example.com/game-server:1
    env:
      - AKASH_PORT_PASSTHROUGH=7777
      - SERVER_PORT=$(AKASH_LISTEN_PORT_7777)
    expose:
      - port: 7777
        to: [{global: true}]
      - port: 7777
        proto: udp
        to: [{global: true}]
profiles:
  compute:
    small:
      resources:
        cpu: {units: 0.5}
        memory: {size: 512Mi}
        storage: {size: 1Gi}
  placement:
    dcloud:
      pricing:
        small: {denom: uact, amount: 1000}
deployment:
  game:
    dcloud: {profile: small, count: 1}
