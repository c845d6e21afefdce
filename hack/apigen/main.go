// The apigen command finishes the CRDs that controller-gen wrote, and writes the API reference from them.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/yaml"
)

type schema = apiextensionsv1.JSONSchemaProps

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "apigen:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 2 {
		return errors.New("usage: apigen CRD_FOLDER REFERENCE_FILE")
	}
	page := newReference()
	for _, kind := range kinds {
		crd, err := finish(filepath.Join(args[0], kind.file))
		if err != nil {
			return err
		}
		page.addKind(crd, kind.goType)
	}
	if len(page.undocumented) > 0 {
		return fmt.Errorf("these fields need a comment in api/v1alpha1: %v", page.undocumented)
	}
	return os.WriteFile(args[1], page.text.Bytes(), 0o644)
}

// finish tightens the CRD in a file, and returns it.
func finish(path string) (*apiextensionsv1.CustomResourceDefinition, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var crd apiextensionsv1.CustomResourceDefinition
	if err := yaml.UnmarshalStrict(text, &crd); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, version := range crd.Spec.Versions {
		tighten(version.Schema.OpenAPIV3Schema)
	}
	fields, err := runtime.DefaultUnstructuredConverter.ToUnstructured(&crd)
	if err != nil {
		return nil, err
	}
	delete(fields, "status")
	if text, err = yaml.Marshal(fields); err != nil {
		return nil, err
	}
	return &crd, os.WriteFile(path, append([]byte("---\n"), text...), 0o644)
}
