// Package dist tests a release as its user meets it: built from a clone of the last commit, and used far from any checkout.
//
// The tests have the build tag dist and need Docker. `make test-dist` runs them.
package dist
