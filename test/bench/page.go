package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	pageName       = "performance.md"
	compareSection = "compare"
)

// replaceSection puts text between the two markers of a section.
func replaceSection(page, section, text string) (string, error) {
	begin, end := "<!-- begin "+section+" -->", "<!-- end "+section+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return "", fmt.Errorf("%s lacks %s and then %s", pageName, begin, end)
	}
	return before + begin + "\n\n" + strings.TrimSpace(text) + "\n\n" + end + after, nil
}

func pageWith(docs, section, text string) (string, error) {
	page, err := os.ReadFile(filepath.Join(docs, pageName))
	if err != nil {
		return "", err
	}
	return replaceSection(string(page), section, text)
}

// checkPage finds out before a long run that its results could not be written.
func checkPage(docs, section string) (err error) {
	if docs != "" {
		_, err = pageWith(docs, section, "")
	}
	return err
}

func rewritePage(docs, section, text string) error {
	page, err := pageWith(docs, section, text)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(docs, pageName), []byte(page), 0o644)
}
