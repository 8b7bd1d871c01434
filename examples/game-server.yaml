# A game server with TCP and UDP on one port, and a query port beside it.
# Console's form has no UDP, so deploy it by Console's API or by the CLI.
#   akash-ports plan examples/game-server.yaml --set QUERY_PORT=27020
version: "2.0"
services:
  game:
    image: example.com/game-server:1
    args: ["--public-port=$(AKASH_EXTERNAL_PORT_27015)"]
    expose:
      - port: 27015
        as: 27015
        to: [{global: true}]
      - port: 27015
        as: 27015
        proto: udp
        to: [{global: true}]
      - port: ${QUERY_PORT:-27016}
        as: ${QUERY_PORT:-27016}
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
