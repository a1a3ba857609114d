# Mount your own VCL over this file, or name another in VARNISH_VCL_FILE.
# The built-in VCL runs after whatever is here; "cached -x builtin" prints it.
vcl 4.1;

# Says in the header x-cache how each request was answered.
include "hit-miss.vcl";

# Chooses the backend by VARNISH_BACKEND_HOST, VARNISH_BACKEND_PORT and VARNISH_FILESERVER.
include "environment.vcl";
