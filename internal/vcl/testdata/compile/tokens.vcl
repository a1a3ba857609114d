sub vcl_recv { set req.url = "open; } # error: Unterminated string, starting at
---
sub vcl_recv { set req.url = {"open; } # error: Unterminated long-string, starting at
---
sub vcl_recv { set req.url = """open; } # error: Unterminated long-string, starting at
---
C{ int x; # error: Unterminated inline C source
---
/* never closed # error: Unterminated /* ... */ comment, starting at
# differs: the expectation above is itself a nested comment
---
sub vcl_recv { set req.url = 'x'; } # error: Syntax error at
---
sub vcl_recv { set req.http.n = 1234567890123456; } # error: Too many digits for integer.
---
sub vcl_recv { set req.http.n = 1.2345; } # error: Too many digits for real.
---
sub vcl_recv { set req.http.n = 1234567890123.0; } # error: Too many digits for real.
---
sub vcl_recv { set req.http.b = :QUJ:; } # error: BLOB must have n*4 base64 characters
---
sub vcl_recv { set req.http.b = :QU*D:; } # error: Illegal BLOB character:
---
sub vcl_recv { set req.http.b = :QR==:; } # error: Illegal BLOB character:
---
sub vcl_recv { set req.http.b = :Q===:; } # error: Wrong padding ('=') in BLOB:
---
sub vcl_recv { set req.http.b = :QUJD=:; } # error: Wrong padding ('=') in BLOB:
---
// Every form of comment, string and blob.
sub vcl_recv { /* one
  two */ set req.http.a = "x" + {"y"z"} + """w"}""" + :: + :QQ==: + :QUI=:; # three
}
---
# bare
not vcl # error: VCL version declaration missing
---
# differs
sub vcl_backend_response { set beresp.ttl = 0.000001s; }
---
vcl 5.0; # error: VCL version 5.0 not supported.
---
vcl 4.10; # error: silly buggers
---
vcl 4; # error: Expected FNUM got '4'
---
vcl 4.1 # error: Expected 'vcl N.N;' found no semi-colon
backend default none;
---
vcl 4.0;
vcl 4.1; # error: VCL version 4.1 higher than the top level version 4.0
---
vcl 4.0;
backend default none;
vcl 4.0;
---
set req.url = "/"; # error: Found: 'set' at
---
sub vcl_recv { # error: End of input while in compound statement
# differs: Varnish reads on into its built-in VCL
---
sub vcl_recv { ; } # error: Expected an action, 'if', '{' or '}'
---
sub vcl_recv { if (true) {} else set req.url = "/"; } # error: 'else' must be followed by 'if' or '{'
---
sub vcl_recv { if true {} } # error: Expected '(' got 'true'
---
sub vcl_recv {
    set req.http.a = "b"
    set req.http.c = "d"; # error: Expected ';' got 'set'
}
---
sub vcl_recv { set req.url = "/a" "b"; } # error: Expected ';' got '"b"'
# hint: join them with '+'
---
sub vcl_recv { if (req.url) {} elsif (req.url) {} elseif (req.url) {} elif (req.url) {} else if (req.url) {} else { {} } }
---
C{ #include <stdio.h> }C # warning: Inline C is skipped
# differs
---
sub vcl_recv { C{ abort(); }C } # error: Inline-C not allowed
# hint: no C compiler
---
include "missing-file.vcl"; # error: Cannot read file 'missing-file.vcl' (No such file or directory)
---
include missing; # error: include not followed by string constant.
---
include "a" "b"; # error: include <string> not followed by semicolon.
---
include +globe "a"; # error: Unknown include flag:
---
include + glob "a"; # error: Expected a flag at:
---
include +glob "/no/such/directory/*.vcl"; # error: glob pattern matched no files.
