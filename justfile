# List the recipes
default:
    @just --list --unsorted

# Run the demo; with --stay, keep its cluster up
demo *args:
    scripts/demo {{args}}

# Run the tests: all but the long ones, only those (--long), or those whose name has a word
test *args:
    scripts/test {{args}}

# Run the soak tests at length: [LEASES [SEED [WORD]]]
soak *args:
    scripts/soak {{args}}

# Break the operator on purpose, and see that the soak fails: all ways, or those named
sabotage *args:
    scripts/sabotage {{args}}

# Measure each figure beside its baseline: all, or speed, slow, bursts, hung, memory, large, pods, tenants, manifests, churn
bench *args:
    cargo bench --locked --bench targets -- {{args}}

# Run the demo with binaries installed from the package and from git
test-install:
    scripts/test-install

# Run the tests on a real node: all, or those whose name begins with a word (needs root)
e2e-node *args:
    scripts/e2e-node {{args}}

# Build the Dockerfile with buildah, and run the scenarios on it (needs root)
e2e-image:
    scripts/e2e-image

# Run the chart's tests and the scenarios on Kubernetes 1.30 and 1.37 (needs root)
test-versions:
    scripts/test-versions

# Run the scenarios and the tests of several nodes in kind: [--keep] [--nftables] [WORD…]
e2e-kind *args:
    scripts/e2e-kind {{args}}

# Check formatting and lints
lint:
    scripts/lint

# All of CI but the kind suite
ci:
    .ci/run

# Rewrite the generated files
generate:
    scripts/generate
