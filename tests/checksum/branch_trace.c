/* With -fsanitize-coverage=trace-pc, this hashes the path that the code takes through its branches. */

static unsigned long path;

__attribute__((no_sanitize_coverage)) void __sanitizer_cov_trace_pc(void) {
    path = path * 1000003 + (unsigned long)__builtin_return_address(0);
}

__attribute__((no_sanitize_coverage, visibility("default"))) int take_path(void) {
    int taken = (int)(path ^ path >> 32);
    path = 0;
    return taken;
}
