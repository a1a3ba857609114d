package main

import (
	"fmt"
	"strings"
)

// shape is a kind of ban that an integration sends. None of its bans matches an
// object, so that every one has to be ruled out.
type shape struct {
	name string
	ban  func(n int) string
}

// absent returns a product that no object has, but that looks like those they have.
func absent(n int) string { return fmt.Sprint("cat_p_", 50_000+n) }

var (
	magento = shape{"Magento", func(n int) string {
		return "obj.http.X-Magento-Tags ~ ((^|,)" + absent(n) + "(,|$))"
	}}
	magento200 = shape{"Magento, 200 tags", func(n int) string {
		var tags []string
		for i := range 200 {
			tags = append(tags, "((^|,)"+absent(n*200+i)+"(,|$))")
		}
		return "obj.http.X-Magento-Tags ~ " + strings.Join(tags, "|")
	}}
	drupal = shape{"Drupal", func(n int) string { return "obj.http.X-Magento-Tags ~ " + absent(n) }}

	shapes = []shape{
		magento,
		{"FOSHttpCache", func(n int) string {
			return "obj.http.X-Host ~ .* && obj.http.X-Url ~ .* && obj.http.content-type ~ .* && " +
				"obj.http.X-Magento-Tags ~ (^|,)(" + absent(2*n) + "|" + absent(2*n+1) + ")(,|$)"
		}},
		{"API Platform", func(n int) string {
			return "obj.http.X-Magento-Tags ~ (" + absent(2*n) + "|" + absent(2*n+1) + `)($|\,)`
		}},
		drupal,
		{"Turpentine", func(n int) string {
			return fmt.Sprintf("obj.http.X-Session == s%d && obj.http.X-Events ~ cart_save", 5000+n)
		}},
		{"WordPress", func(n int) string {
			return fmt.Sprintf("obj.http.X-Url ~ ^/shop/2048/%d(/.*)?$ && obj.http.X-Host == %s", n, siteHost)
		}},
		{"Laravel", func(n int) string {
			return fmt.Sprintf("req.http.host ~ (^%s$)|(^www.%[1]s$) && req.url ~ /shop/2048/%d", siteHost, n)
		}},
	}
)

// addBans adds count bans of the shape, numbered from first.
func (s *server) addBans(sh shape, first, count int) {
	for n := range count {
		s.command("ban", sh.ban(first+n))
	}
}
