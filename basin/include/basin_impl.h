/* The functions of basin.h: they start Python and hand the call to basin._embedded. */
#ifndef BASIN_H
#error "include basin.h, not this file"
#endif

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Paths are in the system's own characters. */
#ifdef _WIN32
#include <io.h>
#include <wchar.h>
typedef wchar_t basin_char_;
#define BASIN_TEXT_(text) L##text
#define BASIN_PYTHON_NAME_ L"python.exe"
#define BASIN_PATH_DELIMITER_ L";"
#define BASIN_SEPARATORS_ L"\\/"
#define BASIN_GETENV_ _wgetenv
#define BASIN_SPAN_ wcscspn
#define BASIN_IS_PROGRAM_(path) (_waccess(path, 0) == 0)
#define BASIN_SET_STRING_ PyConfig_SetString
#else
#include <unistd.h>
typedef char basin_char_;
#define BASIN_TEXT_(text) text
#define BASIN_PYTHON_NAME_ "python3"
#define BASIN_PATH_DELIMITER_ ":"
#define BASIN_SEPARATORS_ "/"
#define BASIN_GETENV_ getenv
#define BASIN_SPAN_ strcspn
#define BASIN_IS_PROGRAM_(path) (access(path, X_OK) == 0)
#define BASIN_SET_STRING_ PyConfig_SetBytesString
#endif

static inline basin_status basin_say_(basin_result *result, basin_status status, const char *what,
                                      const char *detail)
{
    if (result) {
        result->fun = NAN;
        result->nfev = result->nit = 0;
        result->seed = 0;
        snprintf(result->message, sizeof result->message, "%s%s", what, detail);
    }
    return status;
}

/* Clear Python's pending exception, and put its text in the message. */
static inline basin_status basin_say_exception_(basin_result *result, basin_status status,
                                                const char *what)
{
    PyObject *type, *value, *traceback, *text;
    const char *detail;
    PyErr_Fetch(&type, &value, &traceback);
    PyErr_NormalizeException(&type, &value, &traceback);
    text = PyObject_Str(value);
    detail = text ? PyUnicode_AsUTF8(text) : NULL;
    basin_say_(result, status, what, detail ? detail : "an unknown error");
    Py_XDECREF(text);
    Py_XDECREF(type);
    Py_XDECREF(value);
    Py_XDECREF(traceback);
    PyErr_Clear();
    return status;
}

/* The program of this name: itself if it has a folder, or else its first place on PATH, which is
 * put in `found`. NULL if it is not there.
 */
static inline const basin_char_ *basin_find_(const basin_char_ *name, basin_char_ *found,
                                             size_t room)
{
    const basin_char_ *folder = BASIN_GETENV_(BASIN_TEXT_("PATH"));
    size_t name_length = BASIN_SPAN_(name, BASIN_SEPARATORS_);

    if (name[name_length])
        return name;
    while (folder && *folder) {
        size_t length = BASIN_SPAN_(folder, BASIN_PATH_DELIMITER_);
        if (length && length + name_length + 2 <= room) {
            memcpy(found, folder, length * sizeof *found);
            found[length] = BASIN_SEPARATORS_[0];
            memcpy(found + length + 1, name, (name_length + 1) * sizeof *found);
            if (BASIN_IS_PROGRAM_(found))
                return found;
        }
        folder += length + (folder[length] != 0);
    }
    return NULL;
}

/* Name the executable whose environment is to be used. Left to itself, Python searches PATH on
 * Linux, but on Windows and macOS takes the running program and ignores program_name.
 */
static inline PyStatus basin_choose_python_(PyConfig *config, const char *python)
{
    basin_char_ found[4096];
    const basin_char_ *name = BASIN_GETENV_(BASIN_TEXT_("BASIN_PYTHON"));
    PyStatus status;

    if (!name || !*name)
        name = BASIN_PYTHON_NAME_;
    if (python) {
        status = PyConfig_SetBytesString(config, &config->program_name, python);
        if (PyStatus_Exception(status))
            return status;
#ifdef _WIN32
        name = config->program_name;
#else
        name = python;
#endif
    }
    name = basin_find_(name, found, sizeof found / sizeof *found);
    return name ? BASIN_SET_STRING_(config, &config->executable, name) : PyStatus_Ok();
}

/* Start Python as a guest: the locale, the signals and stdio stay the program's own. */
static inline PyStatus basin_start_python_(const char *python)
{
    PyPreConfig early;
    PyConfig config;
    PyStatus status;

    PyPreConfig_InitPythonConfig(&early);
    early.configure_locale = 0;
    early.utf8_mode = 1;
    status = Py_PreInitialize(&early);
    if (PyStatus_Exception(status))
        return status;

    PyConfig_InitPythonConfig(&config);
    config.install_signal_handlers = 0;
    config.configure_c_stdio = 0;
    config.buffered_stdio = 0; /* Python is never finalised, so nothing would flush it. */
    status = basin_choose_python_(&config, python);
    if (!PyStatus_Exception(status))
        status = Py_InitializeFromConfig(&config);
    PyConfig_Clear(&config);
    if (PyStatus_Exception(status))
        return status;

    /* Importing `signal` takes Ctrl-C over whatever the configuration says. Give it back. */
    PyRun_SimpleString("import signal\n"
                       "if signal.getsignal(signal.SIGINT) is signal.default_int_handler:\n"
                       "    signal.signal(signal.SIGINT, signal.SIG_DFL)\n");
    PyEval_SaveThread();
    return status;
}

static inline basin_options basin_default_options(void)
{
    basin_options options = {NULL, 0, NULL, NULL, BASIN_RANDOM_SEED, 0, 0, -HUGE_VAL, 1, NULL};
    return options;
}

static inline basin_status basin_start(const char *python, basin_result *result)
{
    basin_status outcome = basin_say_(result, BASIN_SUCCESS, "", "");
    PyGILState_STATE gil;
    PyObject *bridge;

    if (!Py_IsInitialized()) {
        PyStatus status = basin_start_python_(python);
        if (PyStatus_Exception(status))
            return basin_say_(result, BASIN_UNAVAILABLE, "Python did not start: ",
                              status.err_msg ? status.err_msg : "it asked to exit");
    }
    gil = PyGILState_Ensure();
    bridge = PyImport_ImportModule("basin._embedded");
    if (!bridge)
        outcome = basin_say_exception_(result, BASIN_UNAVAILABLE,
                                       "cannot load basin; activate the environment that has it, "
                                       "or set BASIN_PYTHON to that one's python: ");
    Py_XDECREF(bridge);
    PyGILState_Release(gil);
    return outcome;
}

static inline const char *basin_version(void)
{
    const char *text;
    PyGILState_STATE gil;
    PyObject *package, *version;

    if (basin_start(NULL, NULL) != BASIN_SUCCESS)
        return NULL;
    gil = PyGILState_Ensure();
    package = PyImport_ImportModule("basin");
    version = package ? PyObject_GetAttrString(package, "__version__") : NULL;
    text = version ? PyUnicode_AsUTF8(version) : NULL; /* The package keeps the string alive. */
    Py_XDECREF(version);
    Py_XDECREF(package);
    PyErr_Clear();
    PyGILState_Release(gil);
    return text;
}

#define BASIN_ADDRESS_(pointer) ((unsigned long long)(uintptr_t)(pointer))

static inline basin_status basin_minimize(basin_objective objective, void *user_data, int n,
                                          double *x, const basin_options *options,
                                          basin_result *result)
{
    basin_options given = options ? *options : basin_default_options();
    basin_status status = basin_start(NULL, result);
    PyGILState_STATE gil;
    PyObject *bridge, *answer = NULL;
    const char *message;
    int code;
    double fun;
    long long nfev, nit;
    unsigned long long seed;

    if (status != BASIN_SUCCESS)
        return status;
    gil = PyGILState_Ensure();
    bridge = PyImport_ImportModule("basin._embedded");
    if (bridge)
        answer = PyObject_CallMethod(
            bridge, "minimize", "KKiKydKKKLddiK", BASIN_ADDRESS_(objective),
            BASIN_ADDRESS_(user_data), n, BASIN_ADDRESS_(x), given.method, given.sigma,
            BASIN_ADDRESS_(given.lower), BASIN_ADDRESS_(given.upper),
            (unsigned long long)given.seed, (long long)given.max_evals, given.max_time,
            given.target, given.n_threads, BASIN_ADDRESS_(given.callback));
    if (answer && PyArg_ParseTuple(answer, "iydLLK", &code, &message, &fun, &nfev, &nit, &seed)) {
        status = basin_say_(result, (basin_status)code, message, "");
        if (result) {
            result->fun = fun;
            result->nfev = nfev;
            result->nit = nit;
            result->seed = seed;
        }
    } else {
        status = basin_say_exception_(result, BASIN_ERROR, "");
    }
    Py_XDECREF(answer);
    Py_XDECREF(bridge);
    PyGILState_Release(gil);
    return status;
}

#undef BASIN_ADDRESS_
#undef BASIN_TEXT_
#undef BASIN_PYTHON_NAME_
#undef BASIN_PATH_DELIMITER_
#undef BASIN_SEPARATORS_
#undef BASIN_GETENV_
#undef BASIN_SPAN_
#undef BASIN_IS_PROGRAM_
#undef BASIN_SET_STRING_
