# A server that announces the port that it listens on, and has no setting for another.
# Console's form has no UDP, so deploy it by Console's API or by the CLI.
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
        as: 7777
        to: [{global: true}]
      - port: 7777
        as: 7777
        proto: udp
        to: [{global: true}]
profiles:
  compute:
    game:
      resources:
        cpu: {units: 0.5}
        memory: {size: 512Mi}
        storage: {size: 1Gi}
  placement:
    dcloud:
      # Only providers with the operator bid.
      attributes:
        port-promises: "true"
      pricing:
        game: {denom: uact, amount: 1000}
deployment:
  game:
    dcloud: {profile: game, count: 1}
