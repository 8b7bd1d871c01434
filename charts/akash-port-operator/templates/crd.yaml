{{- /* A template, because helm never upgrades what is in a chart's crds folder. */}}
{{- $crd := .Files.Get "files/portreservations.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- /* The rest makes it what the cluster will store, so that Argo CD finds it in sync. */}}
{{- $_ = set $crd.spec "conversion" (dict "strategy" "None") }}
{{- $_ = set $crd.spec.names "listKind" "PortReservationList" }}
{{- if semverCompare "<1.31.0-0" .Capabilities.KubeVersion.Version }}
{{- range $crd.spec.versions }}
{{- $_ = unset . "selectableFields" }}
{{- end }}
{{- end }}
{{- toYaml $crd }}
