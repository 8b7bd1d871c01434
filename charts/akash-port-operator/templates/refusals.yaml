{{- /* Makes no object. The schema checks types, and would answer these with a regular expression. */}}
{{- $values := .Values }}
{{- $label := "[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?" }}
{{- $name := printf "^%s$" $label }}
{{- $dns := printf "%s(\\.%s)*" $label $label }}
{{- $duration := "^([1-9][0-9]*[hms])+$" }}
{{- $asDuration := "a duration with its unit, as in 15m" }}
{{- $asName := "a namespace's name: lower-case letters, digits and inner hyphens" }}
{{- $forms := list
  (list "node" $values.node "^((https?|tcp)://.+)?$" "a URL that begins with http://, https:// or tcp://")
  (list "provider" $values.provider "^(akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58}))?$" "your provider's address, which begins with akash1")
  (list "publicHost" $values.publicHost (printf "(?i)^(%s|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*)?$" $dns) "a hostname or an IP address, with no scheme and no port")
  (list "api.hostname" $values.api.hostname (printf "^(%s)?$" $dns) "a hostname in lower case, with no scheme and no port")
  (list "portRange" $values.portRange "^[1-9][0-9]*(-[1-9][0-9]*)?(,[1-9][0-9]*(-[1-9][0-9]*)?)*$" "a port or FIRST-LAST, or several such with commas, as in 30100-31049,31051-32767")
  (list "image.digest" ($values.image.digest | default "") "^(sha256:[0-9a-f]{64})?$" "sha256: and 64 hexadecimal digits")
  (list "bidTTL" $values.bidTTL $duration $asDuration)
  (list "manifestTTL" $values.manifestTTL $duration $asDuration)
  (list "holdNamespace" $values.holdNamespace $name $asName)
  (list "manifestNamespace" $values.manifestNamespace $name $asName)
}}
{{- range $values.networkPolicy.adminNamespaces }}
{{- $forms = append $forms (list "each of networkPolicy.adminNamespaces" . $name $asName) }}
{{- end }}
{{- range $forms }}
{{- if not (regexMatch (index . 2) (toString (index . 1))) }}
{{- fail (printf "%s must be %s." (first .) (last .)) }}
{{- end }}
{{- end }}

{{- $parts := list }}
{{- range splitList "," (toString $values.portRange) }}
{{- $from := splitList "-" . | first | atoi }}
{{- $to := splitList "-" . | last | atoi }}
{{- if gt $from $to }}
{{- fail (printf "portRange must have the lower port first, as in %d-%d." $to $from) }}
{{- else if gt $to 65535 }}
{{- fail "portRange must have no port above 65535." }}
{{- end }}
{{- range $parts }}
{{- if and (le $from (last .)) (ge $to (first .)) }}
{{- fail "portRange must have no two parts that overlap." }}
{{- end }}
{{- end }}
{{- $parts = append $parts (list $from $to) }}
{{- end }}

{{- if ne (empty $values.provider) (empty (or $values.node $values.nodeSecret)) }}
{{- fail "set both node (or nodeSecret) and provider, or neither" }}
{{- end }}
{{- if and (eq $values.api.auth "owner") (not $values.provider) }}
{{- fail "api.auth: owner needs node and provider, to look up keys" }}
{{- end }}
