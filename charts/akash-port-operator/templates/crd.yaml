{{- /* A template, because helm never upgrades what is in a chart's crds folder. */}}
{{- $crd := .Files.Get "files/portreservations.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- toYaml $crd }}
