version: 2
updates:
  - package-ecosystem: cargo
    directory: /
    schedule: {interval: weekly}
    groups:
      # These must move together.
      kubernetes:
        patterns: ["kube", "kube-*", "k8s-openapi", "schemars", "jiff"]
      compatible:
        update-types: [minor, patch]
  - package-ecosystem: github-actions
    directory: /
    schedule: {interval: monthly}
