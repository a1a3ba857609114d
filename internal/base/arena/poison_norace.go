//go:build !race

package arena

const poisonOnReset = false
