package main

import (
	"bytes"
	_ "embed"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

//go:embed introduction.md
var introduction string

var kinds = []struct {
	file   string
	goType reflect.Type
}{
	{"leaseguard.io_leaseguardclusters.yaml", reflect.TypeFor[v1alpha1.LeaseGuardCluster]()},
	{"leaseguard.io_leaseguardbackups.yaml", reflect.TypeFor[v1alpha1.LeaseGuardBackup]()},
}

// scalars are the structs that are written as one value.
var scalars = map[reflect.Type]string{
	reflect.TypeFor[metav1.Duration]():   "duration",
	reflect.TypeFor[metav1.Time]():       "time",
	reflect.TypeFor[resource.Quantity](): "quantity",
}

// reference is the page. The schemas give its facts. The Go types give the order of the fields,
// and tell this API's objects from those of Kubernetes, which are only named.
type reference struct {
	text bytes.Buffer
	// paths holds the heading under which each object is described: the first place where it occurs.
	paths        map[reflect.Type]string
	undocumented []string
}

// field is a place in a resource.
type field struct {
	path   string
	goType reflect.Type
	schema schema
}

func newReference() *reference {
	r := &reference{paths: map[reflect.Type]string{}}
	r.text.WriteString(introduction)
	return r
}

func (r *reference) addKind(crd *apiextensionsv1.CustomResourceDefinition, goType reflect.Type) {
	root := field{crd.Spec.Names.ShortNames[0], goType, *crd.Spec.Versions[0].Schema.OpenAPIV3Schema}
	fmt.Fprintf(&r.text, "\n## %s\n\n%s Its short name is `%s`.\n", crd.Spec.Names.Kind, prose(root.schema.Description), root.path)
	for _, rule := range root.schema.XValidations {
		fmt.Fprintf(&r.text, "\nRule: %s.\n", prose(rule.Message))
	}
	r.addTable(root)
}

// addTable describes an object's fields, and then the objects that first occur among them.
func (r *reference) addTable(object field) {
	r.text.WriteString("\n| Field | Type | Default | Meaning | Rules |\n|---|---|---|---|---|\n")
	var inner []field
	for member := range object.goType.Fields() {
		if member.Anonymous {
			continue
		}
		name, _, _ := strings.Cut(member.Tag.Get("json"), ",")
		f := field{object.path + "." + name, member.Type, object.schema.Properties[name]}
		if f.schema.Description == "" {
			r.undocumented = append(r.undocumented, f.path)
		}
		typeName := r.typeName(f, &inner)
		fmt.Fprintf(&r.text, "| `%s` | %s | %s | %s | %s |\n", name, typeName, defaultOf(f.schema),
			prose(f.schema.Description), strings.Join(rules(object.schema, name), "; "))
	}
	for _, f := range inner {
		fmt.Fprintf(&r.text, "\n### %s\n", f.path)
		r.addTable(f)
	}
}

// typeName adds to inner an object that has no section yet.
func (r *reference) typeName(f field, inner *[]field) string {
	switch kind := f.goType.Kind(); {
	case scalars[f.goType] != "":
		return scalars[f.goType]
	case kind == reflect.Pointer:
		return r.typeName(field{f.path, f.goType.Elem(), f.schema}, inner)
	case kind == reflect.Slice:
		return "list of " + r.typeName(field{f.path, f.goType.Elem(), *f.schema.Items.Schema}, inner)
	case kind == reflect.Map:
		return "map of " + r.typeName(field{f.path, f.goType.Elem(), *f.schema.AdditionalProperties.Schema}, inner)
	case kind != reflect.Struct:
		return f.schema.Type
	case f.goType.PkgPath() != kinds[0].goType.PkgPath():
		return "Kubernetes `" + f.goType.Name() + "`"
	}
	if r.paths[f.goType] == "" {
		r.paths[f.goType] = f.path
		*inner = append(*inner, f)
	}
	return "[object](#" + strings.ToLower(strings.ReplaceAll(r.paths[f.goType], ".", "")) + ")"
}

func defaultOf(s schema) string {
	if s.Default == nil || s.Type == "object" {
		return ""
	}
	return literal(*s.Default)
}

// rules lists what the API server demands of one field of an object.
func rules(object schema, name string) []string {
	s := object.Properties[name]
	var list []string
	if slices.Contains(object.Required, name) {
		list = append(list, "required")
	}
	list = append(list, bounds(s)...)
	if len(s.Enum) > 0 {
		var values []string
		for _, value := range s.Enum {
			values = append(values, literal(value))
		}
		list = append(list, "one of "+strings.Join(values, ", "))
	}
	if s.Pattern != "" && s.Pattern != quantityPattern && s.Pattern != timePattern {
		list = append(list, "matches "+code(s.Pattern))
	}
	for _, rule := range s.XValidations {
		if rule.FieldPath == "" {
			list = append(list, prose(rule.Message))
		}
	}
	for _, rule := range object.XValidations {
		if rule.FieldPath == "."+name {
			list = append(list, prose(rule.Message))
		}
	}
	return list
}

func bounds(s schema) []string {
	var list []string
	if s.Minimum != nil && *s.Minimum != math.MinInt32 {
		list = append(list, fmt.Sprintf("at least %.0f", *s.Minimum))
	}
	if s.Maximum != nil && *s.Maximum != math.MaxInt32 {
		list = append(list, fmt.Sprintf("at most %.0f", *s.Maximum))
	}
	if s.MinLength != nil && *s.MinLength > 0 {
		list = append(list, "not empty")
	}
	if s.MaxLength != nil {
		list = append(list, fmt.Sprintf("at most %d characters", *s.MaxLength))
	}
	for _, most := range []*int64{s.MaxItems, s.MaxProperties} {
		if most != nil {
			list = append(list, fmt.Sprintf("at most %d entries", *most))
		}
	}
	return list
}

func literal(value apiextensionsv1.JSON) string { return code(strings.Trim(string(value.Raw), `"`)) }

func code(text string) string { return "`" + strings.ReplaceAll(text, "|", `\|`) + "`" }

// prose makes a comment fit a table's cell.
var prose = strings.NewReplacer("\n", " ", "|", `\|`, "*", `\*`, "<", "&lt;").Replace
