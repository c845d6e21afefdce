package main

import (
	"math"
	"strings"
)

const (
	// controller-gen's pattern admits exponents that are fractional or enormous.
	quantityPattern = `^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9]{1,2})?$`
	// The format date-time admits a lower-case t or z, and any offset.
	timePattern = `^[0-9-]{10}T[0-9:]{8}([.][0-9]+)?(Z|[+-]([01][0-9]|2[0-3]):[0-5][0-9])$`
)

// tighten refuses what controller-gen's schemas admit and the Go types cannot decode. One such object
// would stop the operator from listing any. Markers cannot do this inside Kubernetes' own types.
func tighten(s *schema) {
	switch {
	case s.XIntOrString && strings.Contains(s.Pattern, "[KMGTPE]i"):
		s.Pattern = quantityPattern
	case s.Format == "date-time":
		s.Pattern = timePattern
	case s.Format == "int32":
		// The range then holds whether or not an API server checks formats.
		if s.Minimum == nil {
			s.Minimum = new(float64(math.MinInt32))
		}
		if s.Maximum == nil {
			s.Maximum = new(float64(math.MaxInt32))
		}
	}
	for name, property := range s.Properties {
		tighten(&property)
		s.Properties[name] = property
	}
	if s.Items != nil {
		tighten(s.Items.Schema)
	}
	if s.AdditionalProperties != nil && s.AdditionalProperties.Schema != nil {
		tighten(s.AdditionalProperties.Schema)
	}
}
