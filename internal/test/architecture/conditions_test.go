package architecture_test

import (
	"go/ast"
	"go/token"
	"slices"
	"testing"
)

// sideEffects returns the statements that open an if or a switch, and do more
// than give variables a value for the condition to test.
func sideEffects(file *ast.File) (found []ast.Stmt) {
	for node := range ast.Preorder(file) {
		var init ast.Stmt
		switch node := node.(type) {
		case *ast.IfStmt:
			init = node.Init
		case *ast.SwitchStmt:
			init = node.Init
		case *ast.TypeSwitchStmt:
			init = node.Init
		}
		if init != nil && !onlyNamesValues(init) {
			found = append(found, init)
		}
	}
	return found
}

func onlyNamesValues(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	if !ok || assignment.Tok != token.DEFINE && assignment.Tok != token.ASSIGN {
		return false
	}
	return !slices.ContainsFunc(assignment.Lhs, func(target ast.Expr) bool {
		_, isVariable := target.(*ast.Ident)
		return !isVariable
	})
}

func TestConditionsHaveNoSideEffects(t *testing.T) {
	for _, files := range packages(t) {
		for _, file := range files {
			for _, statement := range sideEffects(file) {
				t.Errorf("%s: give this statement a line of its own, before the condition", positions.Position(statement.Pos()))
			}
		}
	}
}

func TestSideEffectsAreFound(t *testing.T) {
	for code, want := range map[string]int{
		"if f(); ok {}":                     1,
		"if n++; ok {}":                     1,
		"if n += 2; ok {}":                  1,
		"if c <- 1; ok {}":                  1,
		"if x.y, err = f(); ok {}":          1,
		"if ok {} else if x[0] = 1; ok {}":  1,
		"switch *p = 1; {}":                 1,
		"switch f(); x.(type) {}":           1,
		"if v, err := f(); err != nil {}":   0,
		"if v, err = f(); err != nil {}":    0,
		"switch v := x.(type) {}; if ok {}": 0,
	} {
		if got := len(sideEffects(parse(t, "sample.go", "package p; func _() {"+code+"}"))); got != want {
			t.Errorf("%s: found %d, want %d", code, got, want)
		}
	}
}
