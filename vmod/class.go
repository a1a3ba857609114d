package vmod

// Class is a kind of object that "new" makes in vcl_init.
type Class struct {
	Constructor Function
	Methods     []Function
}

// NewClass declares a class whose objects are of type *T. Its constructor and methods
// are declared as functions are. The constructor has the name of the class and the
// result [Object], and each method has [Self] among its parameters.
func NewClass[T any](constructor Function, methods ...Function) Class {
	bind := constructor.bind
	constructor.bind = func(call Call) any {
		construct := bind(call).(func(Context) *T)
		_, place := call.Object()
		return func(ctx Context) Nothing {
			if object := construct(ctx); object != nil {
				*place = object
			}
			return Nothing{}
		}
	}
	return Class{constructor.Only(SubInit), methods}
}

// Object is the result type of a constructor. One that fails returns nil.
func Object[T any]() Type[*T] { return "INSTANCE" }

// Self declares the parameter through which a method gets its object, which is never nil.
func Self[T any]() Param[*T] {
	return Param[*T]{bind: func(call Call, _ *Spec) func(Context) *T {
		_, place := call.Object()
		return func(Context) *T { return (*place).(*T) }
	}}
}

// ObjectName declares a parameter through which a constructor gets the name after "new".
func ObjectName() Param[string] {
	return Param[string]{bind: func(call Call, _ *Spec) func(Context) string {
		name, _ := call.Object()
		return func(Context) string { return name }
	}}
}
