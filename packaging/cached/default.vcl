# Check this file with "cached -C -f FILE", and apply it with
# "systemctl reload cached". The built-in VCL runs after whatever is here;
# "cached -x builtin" prints it. Recipes are in /usr/share/doc/cached/examples.
vcl 4.1;

# The server whose responses are cached.
backend default {
    .host = "127.0.0.1";
    .port = "8080";
}
