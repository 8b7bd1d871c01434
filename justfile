# List the recipes
default:
    @just --list --unsorted

# Run the demo; with --stay, keep its cluster up
demo *args:
    scripts/demo {{args}}

# Run all the tests, or those whose name has a word
test *args:
    scripts/test {{args}}

# Check formatting and lints
lint:
    scripts/lint

# Exactly what CI runs
ci:
    .ci/run

# Rewrite the generated files
generate:
    cargo run --quiet -- crd > crds/portreservations.yaml
