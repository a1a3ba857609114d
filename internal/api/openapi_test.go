package api_test

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.yaml.in/yaml/v3"

	"cached/cli"
	"cached/internal/api"
)

// A node is a mapping in the OpenAPI file.
type node map[string]any

var readSpec = sync.OnceValues(func() (spec map[string]any, err error) {
	text, err := os.ReadFile("../../docs/openapi.yaml")
	return spec, errors.Join(err, yaml.Unmarshal(text, &spec))
})

func loadSpec(t *testing.T) node {
	spec, err := readSpec()
	check(t, err)
	return spec
}

// at follows a path of keys from a value, and the references on the way.
func (spec node) at(from any, keys ...string) node {
	n, _ := from.(map[string]any)
	if given, ok := from.(node); ok {
		n = given
	}
	if ref, ok := n["$ref"].(string); ok {
		n = spec.at(spec, strings.Split(ref, "/")[1:]...)
	}
	if len(keys) == 0 {
		return n
	}
	return spec.at(n[keys[0]], keys[1:]...)
}

func listIn(n node, key string) []any {
	list, _ := n[key].([]any)
	return list
}

var (
	variable = regexp.MustCompile(`\{\w+\}`)
	// lastVariable finds those that take the rest of a path.
	lastVariable = regexp.MustCompile(`\{(cached_url|surrogate_key)\}`)
)

func (spec node) checkReply(method, target, status string, reply any) error {
	path, _, _ := strings.Cut(target, "?")
	if path = strings.TrimSuffix(path, "/"); method == "PURGE" {
		method, path = http.MethodPost, "/purge/host"+path
	}
	for pattern := range spec.at(spec, "paths") {
		responses := spec.at(spec, "paths", pattern, strings.ToLower(method), "responses")
		if responses != nil && regexp.MustCompile("^"+variable.ReplaceAllString(lastVariable.ReplaceAllString(pattern, ".+"), "[^/]+")+"$").MatchString(path) {
			if responses[status] == nil {
				status = "default"
			}
			return spec.checkValue(spec.at(responses, status, "content", "application/json", "schema"), reply)
		}
	}
	if status == "200" {
		return errors.New("it has no such operation")
	}
	return nil
}

// checkValue knows as much of JSON Schema as the file's replies use.
func (spec node) checkValue(schema node, value any) (err error) {
	var types []any
	switch value := value.(type) {
	case nil:
		types = []any{"null"}
	case bool:
		types = []any{"boolean"}
	case string:
		types = []any{"string"}
	case float64:
		types = []any{"number"}
		if value == math.Trunc(value) {
			types = append(types, "integer")
		}
	case []any:
		types = []any{"array"}
		for _, item := range value {
			err = errors.Join(err, spec.checkValue(spec.at(schema, "items"), item))
		}
	case map[string]any:
		types, err = []any{"object"}, spec.checkObject(schema, value)
	}
	if !slices.ContainsFunc(append(listIn(schema, "type"), schema["type"]), func(allowed any) bool {
		name, _ := allowed.(string)
		return slices.Contains(types, any(name))
	}) {
		return fmt.Errorf("%v is not of the type %v", value, schema["type"])
	}
	if allowed := listIn(schema, "enum"); allowed != nil && !slices.Contains(allowed, value) {
		return fmt.Errorf("%v is not among %v", value, allowed)
	}
	return err
}

func (spec node) checkObject(schema node, object map[string]any) (err error) {
	for _, name := range listIn(schema, "required") {
		if _, found := object[name.(string)]; !found {
			err = errors.Join(err, fmt.Errorf("%s is missing", name))
		}
	}
	for name, value := range object {
		property := spec.at(schema, "properties", name)
		if property == nil {
			property = spec.at(schema, "additionalProperties")
		}
		if property != nil {
			err = errors.Join(err, spec.checkValue(property, value))
		} else if schema["additionalProperties"] == false {
			err = errors.Join(err, fmt.Errorf("%s is unknown", name))
		}
	}
	return err
}

// The other tests hold every reply to the file.
func TestOpenAPIFileHasTheRoutes(t *testing.T) {
	t.Parallel()
	spec, s := loadSpec(t), newSite(t, "")
	described := make(map[string]node)
	for path := range spec.at(spec, "paths") {
		for method := range spec.at(spec, "paths", path) {
			described[strings.ToUpper(method)+" "+path] = spec.at(spec, "paths", path, method)
		}
	}
	for _, route := range api.Routes() {
		name := route.Method + " " + route.Path
		operation := described[name]
		delete(described, name)
		found := api.Route{Method: route.Method, Path: route.Path, Scope: cli.Scope(fmt.Sprint(operation["x-scope"]))}
		for _, p := range listIn(operation, "parameters") {
			if p := spec.at(p); p["in"] == "query" {
				found.Query = append(found.Query, p["name"].(string))
			}
		}
		for _, way := range listIn(operation, "security") {
			for scheme := range spec.at(way) {
				if header, ok := spec.at(spec, "components", "securitySchemes", scheme)["name"].(string); ok {
					found.KeyHeader = header
				}
			}
		}
		if fmt.Sprint(found) != fmt.Sprint(route) {
			t.Errorf("the file has %v, and the table %v", found, route)
		}

		// A route that reads a body names its fields when it refuses one, and any other does not notice.
		fields := slices.Sorted(maps.Keys(spec.at(operation, "requestBody", "content", "application/json", "schema", "properties")))
		got := s.call(variable.ReplaceAllString(name, "x"), `{"unheard_of": 1}`, "", bearer(cli.ScopeAdmin))
		if _, named, _ := strings.Cut(got, "The fields are "); strings.Split(named, `"`)[0] != strings.Join(fields, ", ") {
			t.Errorf("%s: the file has the fields %v, and the reply is %s", name, fields, got)
		}
	}
	for name := range described {
		t.Errorf("the table lacks %s", name)
	}
}
