package architecture_test

import (
	"cmp"
	"go/ast"
	"path"
	"slices"
	"strings"
	"testing"
)

// publicPackages are those that other programs import.
var publicPackages = []string{"ban", "cache", "cli", "memory", "proto", "vmod"}

// A signature is the type of a declaration, or of one of its methods.
type signature struct {
	file *ast.File
	node ast.Node
}

// signatures returns those of a package by their top-level name. Exported methods
// are listed under the name of their receiver's type.
func signatures(files []*ast.File) map[string][]signature {
	found := make(map[string][]signature)
	for _, file := range files {
		add := func(name *ast.Ident, node ast.Node) {
			found[name.Name] = append(found[name.Name], signature{file, node})
		}
		ast.Inspect(file, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.FuncDecl:
				if node.Recv == nil {
					add(node.Name, node.Type)
				} else if node.Name.IsExported() {
					add(firstName(node.Recv.List[0].Type), node.Type)
				}
			case *ast.TypeSpec:
				add(node.Name, node)
			case *ast.ValueSpec:
				for i, name := range node.Names {
					if node.Type != nil {
						add(name, node.Type)
					} else if i < len(node.Values) && name.IsExported() {
						add(name, typeSource(node.Values[i]))
					}
				}
			default:
				return true
			}
			return false
		})
	}
	return found
}

func firstName(expr ast.Expr) *ast.Ident {
	for node := range ast.Preorder(expr) {
		if name, ok := node.(*ast.Ident); ok {
			return name
		}
	}
	return nil
}

// typeSource returns the part of a value that its type comes from.
func typeSource(value ast.Expr) ast.Expr {
	switch value := value.(type) {
	case *ast.UnaryExpr:
		return typeSource(value.X)
	case *ast.CallExpr:
		return value.Fun
	case *ast.CompositeLit:
		return value.Type
	case *ast.FuncLit:
		return value.Type
	}
	return value
}

// internalNames returns each name from an internal package that an importer can
// reach: in an exported declaration, or in an unexported type that one mentions.
func internalNames(files []*ast.File) (found []*ast.SelectorExpr) {
	unvisited := signatures(files)
	var visit func(name string)
	var inspect func(file *ast.File, node ast.Node)
	visit = func(name string) {
		list := unvisited[name]
		delete(unvisited, name)
		for _, s := range list {
			inspect(s.file, s.node)
		}
	}
	inspect = func(file *ast.File, node ast.Node) {
		ast.Inspect(node, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.StructType:
				for _, field := range node.Fields.List {
					if len(field.Names) == 0 || slices.ContainsFunc(field.Names, (*ast.Ident).IsExported) {
						inspect(file, field.Type)
					}
				}
			case *ast.Field:
				inspect(file, node.Type)
			case *ast.SelectorExpr:
				if isInternal(file, firstName(node).Name) {
					found = append(found, node)
				}
			case *ast.Ident:
				visit(node.Name)
			default:
				return true
			}
			return false
		})
	}
	for name := range unvisited {
		if ast.IsExported(name) {
			visit(name)
		}
	}
	return found
}

// isInternal reports whether the file imports an internal package under that name.
func isInternal(file *ast.File, name string) bool {
	return slices.ContainsFunc(file.Imports, func(spec *ast.ImportSpec) bool {
		local := cmp.Or(spec.Name, ast.NewIdent(path.Base(importPath(spec))))
		return local.Name == name && strings.Contains(importPath(spec), "/internal/")
	})
}

func TestPublicSignaturesNameNoInternalType(t *testing.T) {
	all := packages(t)
	for _, dir := range publicPackages {
		if len(all[dir]) == 0 {
			t.Errorf("there is no package %s", dir)
		}
		for _, name := range internalNames(all[dir]) {
			t.Errorf("%s: another program cannot name %s.%s", positions.Position(name.Pos()), name.X, name.Sel)
		}
	}
}

func TestInternalNamesAreFound(t *testing.T) {
	for code, want := range map[string]int{
		"func F(x.T) []*other.T":                              2,
		"type T = x.T":                                        1,
		"type T struct { x.T; F map[int]x.T; f x.T }":         2,
		"type T interface { M() x.T }":                        1,
		"type T[P x.T] int; func (*T[P]) M(x.T)":              2,
		"type t int; func (t) M(x.T); func F() t":             1,
		"var V x.T; var W = &x.T{}; const C = x.C":            3,
		"type t int; func (t) M(x.T); func F(t int)":          0,
		"type T int; func (T) m(x.T); func f(x.T); var v x.T": 0,
		"func F() { var V x.T }":                              0,
	} {
		file := parse(t, "sample.go", `package p; import ("cached/internal/x"; other "cached/internal/y"); `+code)
		if got := len(internalNames([]*ast.File{file})); got != want {
			t.Errorf("%s: found %d, want %d", code, got, want)
		}
	}
}
