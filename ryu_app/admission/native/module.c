/* The Python face of the compiled search: the Graph and Query types. */
#include "search.h"

static PyTypeObject *query_type;

static void release(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

static void query_dealloc(PyObject *self) {
    Py_XDECREF(KEEP((Query *)self));
    release(self);
}

/* Reads int32 values out of a bytes object, which `keep` then holds on to. */
static int borrow(PyObject *bytes, PyObject *keep, const int32_t **values, int32_t *count, int32_t low,
                  int32_t high) {
    *values = (const int32_t *)PyBytes_AsString(bytes);
    *count = (int32_t)(PyBytes_Size(bytes) / sizeof(int32_t));
    for (int32_t i = 0; i < *count; i++)
        if ((*values)[i] < low || (*values)[i] >= high) {
            PyErr_SetString(PyExc_ValueError, "a node or link is not in this graph");
            return -1;
        }
    return *count ? PyList_Append(keep, bytes) : 0;
}

static int take_extra(Query *query, PyObject *bytes) {
    Py_ssize_t values = query->states;
    for (int32_t i = 0; i < query->states; i++) values += STATES(query)[i].count;
    query->extra = (const int64_t *)PyBytes_AsString(bytes);
    if (PyBytes_Size(bytes) != 8 * values || query->extra[0] >= 0) {
        PyErr_SetString(PyExc_ValueError, "the copies and delays do not suit the states");
        return -1;
    }
    for (int32_t i = 0; i < query->states; i++) query->taps += query->extra[i] >= 0;
    return PyList_Append(KEEP(query), bytes);
}

static int take_costs(State *state, PyObject *bytes, PyObject *keep) {
    state->costs = (const double *)PyBytes_AsString(bytes);
    if (PyBytes_Size(bytes) == (Py_ssize_t)sizeof(double) * state->count) return PyList_Append(keep, bytes);
    PyErr_SetString(PyExc_ValueError, "the costs do not suit the state");
    return -1;
}

static PyObject *graph_query(PyObject *self, PyObject *args) {
    Graph *graph = (Graph *)self;
    PyObject *states, *layers, *bytes, *extra = NULL;
    double benefit;
    if (!PyArg_ParseTuple(args, "dO!O!|S", &benefit, &PyList_Type, &states, &PyList_Type, &layers, &extra)) return NULL;
    Py_ssize_t state_count = PyList_Size(states), layer_count = PyList_Size(layers);
    if (state_count < 2 || state_count > INT16_MAX) return PyErr_Format(PyExc_ValueError, "bad state count");
    size_t size = state_count * sizeof(State) + layer_count * (sizeof(Step) + sizeof(Layer)) + sizeof(PyObject *);
    Query *query = (Query *)PyType_GenericAlloc(query_type, size);
    if (!query) return NULL;
    query->benefit = (float)benefit, query->states = (int32_t)state_count, query->layers = (int32_t)layer_count;
    if (!(KEEP(query) = PyList_New(0))) goto fail;
    for (Py_ssize_t i = 0; i < state_count; i++) {
        State *state = STATES(query) + i;
        long long units;
        PyObject *costs = NULL;
        if (!PyArg_ParseTuple(PyList_GetItem(states, i), "SdL|S", &bytes, &state->demand, &units, &costs) ||
            borrow(bytes, KEEP(query), &state->nodes, &state->count, graph->switches, graph->nodes) ||
            (costs && take_costs(state, costs, KEEP(query))))
            goto fail;
        state->units = units;
    }
    if (extra && take_extra(query, extra)) goto fail;
    for (Py_ssize_t i = 0; i < layer_count; i++) {
        Layer *layer = LAYERS(query) + i;
        long long units;
        int only;
        if (!PyArg_ParseTuple(PyList_GetItem(layers, i), "hhdLpS", &layer->tail, &layer->head, &layer->demand,
                              &units, &only, &bytes) ||
            borrow(bytes, KEEP(query), &layer->links, &layer->link_count, 0, graph->arc_count / 2))
            goto fail;
        layer->units = units, layer->only = (int8_t)only;
        if (layer->tail < (i ? layer[-1].tail : 0) || layer->head <= layer->tail || layer->head >= state_count) {
            PyErr_SetString(PyExc_ValueError, "layers must be in topological order");
            goto fail;
        }
    }
    /* Whichever later layer takes the traffic off a server again needs at least the least of them all. */
    int64_t least = INT64_MAX;
    for (Py_ssize_t i = layer_count - 1; i >= 0; i--) {
        Layer *layer = LAYERS(query) + i;
        layer->both = layer->units + (layer->head == state_count - 1 || least == INT64_MAX ? 0 : least);
        if (layer->units < least) least = layer->units;
    }
    if (!query->taps) prefilter_prepare(query);
    return (PyObject *)query;
fail:
    Py_DECREF(query);
    return NULL;
}

static PyObject *graph_lightest(PyObject *self, PyObject *args) {
    PyObject *query, *bans;
    double limit;
    int unlocked;
    if (!PyArg_ParseTuple(args, "O!dSp", query_type, &query, &limit, &bans, &unlocked)) return NULL;
    if (!((Query *)query)->taps) return lightest_path((Graph *)self, (Query *)query, limit, bans, unlocked);
    Terms terms = {limit, (const int32_t *)PyBytes_AsString(bans), .ban_count = PyBytes_Size(bans) / 8 * 2,
                   .max_delay = INT64_MAX, .most_labels = INT32_MAX};
    int64_t labels;
    return constrained_path((Graph *)self, (Query *)query, &terms, unlocked, &labels);
}

static PyObject *graph_constrained(PyObject *self, PyObject *args) {
    PyObject *query, *bans, *skipped;
    Terms terms;
    long long max_delay;
    int most, unlocked;
    if (!PyArg_ParseTuple(args, "O!dSSLpip", query_type, &query, &terms.limit, &bans, &skipped, &max_delay,
                          &terms.fastest, &most, &unlocked))
        return NULL;
    terms.bans = (const int32_t *)PyBytes_AsString(bans), terms.ban_count = PyBytes_Size(bans) / 8 * 2;
    terms.skipped = (const int32_t *)PyBytes_AsString(skipped), terms.skipped_count = PyBytes_Size(skipped) / 4;
    terms.max_delay = max_delay < 0 ? INT64_MAX : max_delay, terms.most_labels = most;
    int64_t labels;
    PyObject *path = constrained_path((Graph *)self, (Query *)query, &terms, unlocked, &labels);
    return Py_BuildValue("NL", path, (long long)labels);
}

static PyObject *graph_branch(PyObject *self, PyObject *args) {
    Graph *graph = (Graph *)self;
    Query *query;
    PyObject *bytes, *keep;
    if (!PyArg_ParseTuple(args, "O!S", query_type, &query, &bytes)) return NULL;
    if (query->states != 2 || !query->layers || !query->taps) return PyErr_Format(PyExc_ValueError, "not one tap");
    if (!(keep = PyList_New(0))) return NULL;
    const int32_t *starts;
    int32_t count;
    int bad = borrow(bytes, keep, &starts, &count, 0, graph->nodes);
    Py_DECREF(keep);
    return bad ? NULL : lightest_branch(graph, query, starts, count);
}

static PyObject *graph_absent_taps(PyObject *self, PyObject *query) {
    if (Py_TYPE(query) != query_type) return PyErr_Format(PyExc_TypeError, "not a Query");
    return absent_taps((Graph *)self, (Query *)query);
}

static PyObject *graph_prefilter(PyObject *self, PyObject *args) {
    PyObject *queries;
    Py_ssize_t at, stop;
    if (!PyArg_ParseTuple(args, "O!nn", &PyList_Type, &queries, &at, &stop)) return NULL;
    for (; at < stop; at++) {
        PyObject *query = PyList_GetItem(queries, at);
        if (!query) return NULL;
        if (query == Py_False) continue;
        if (query == Py_True) break;
        if (Py_TYPE(query) != query_type) return PyErr_Format(PyExc_TypeError, "not a Query");
        if (at + 8 < stop) {
            const char *ahead = (const char *)PyList_GetItem(queries, at + 8);
            if (!ahead) return NULL;
            for (int line = 0; line < 256; line += 64) __builtin_prefetch(ahead + line);
        }
        if (prefilter_passes((Graph *)self, (Query *)query)) break;
    }
    return PyLong_FromSsize_t(at);
}

static PyObject *graph_reset_prefilter(PyObject *self, PyObject *Py_UNUSED(args)) {
    prefilter_reset((Graph *)self);
    Py_RETURN_NONE;
}

static void graph_dealloc(PyObject *self) {
    Graph *graph = (Graph *)self;
    for (int i = 0; i < 3; i++) PyBuffer_Release(graph->views + i);
    prefilter_free(graph);
    void *owned[] = {graph->first, graph->middle, graph->tail,   graph->resource_of, graph->server, graph->arcs,
                     graph->label, graph->wanted, graph->barred, graph->heap.items,  graph->total,
                     graph->delay};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++) free(owned[i]);
    release(self);
}

static int32_t *copy_ints(PyObject *bytes, int32_t low, int32_t high) {
    int32_t *values = malloc(PyBytes_Size(bytes) + 1);
    if (values) memcpy(values, PyBytes_AsString(bytes), PyBytes_Size(bytes));
    for (Py_ssize_t i = 0; values && i < PyBytes_Size(bytes) / 4; i++)
        if (values[i] < low || values[i] >= high) free(values), values = NULL;
    return values;
}

/* Sorts the arcs by tail, those that lead to switches first. */
static void arrange(Graph *graph) {
    int32_t *fill = graph->middle;
    for (int32_t a = 0; a < graph->arc_count; a++) graph->first[graph->tail[a] + 1]++;
    for (int32_t n = 0; n < graph->nodes; n++) graph->first[n + 1] += fill[n] = graph->first[n];
    for (int to_switch = 1; to_switch >= 0; to_switch--)
        for (int32_t a = 0; a < graph->arc_count; a++)
            if ((graph->tail[a ^ 1] < graph->switches) == to_switch)
                graph->arcs[fill[graph->tail[a]]++] =
                    (Arc){graph->tail[a ^ 1], a, graph->resource_of[a], graph->resource_of[a ^ 1]};
    for (int32_t n = 0; n < graph->nodes; n++)
        while (fill[n] > graph->first[n] && graph->arcs[fill[n] - 1].head >= graph->switches) fill[n]--;
}

static PyObject *graph_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    Graph *graph = (Graph *)PyType_GenericAlloc(type, 0);
    PyObject *tails, *resources, *servers, *delays, *arrays[3];
    if (!graph) return NULL;
    if (!PyArg_ParseTuple(args, "ipSSSSOOO", &graph->switches, &graph->shared, &tails, &resources, &servers, &delays,
                          arrays, arrays + 1, arrays + 2))
        goto fail;
    for (int i = 0; i < 3; i++)
        if (PyObject_GetBuffer(arrays[i], graph->views + i, PyBUF_SIMPLE)) goto fail;
    graph->price = graph->views[0].buf, graph->room = graph->views[1].buf, graph->ceiling = graph->views[2].buf;
    graph->resources = (int32_t)(graph->views[0].len / 8);
    graph->nodes = (int32_t)(PyBytes_Size(servers) / 4);
    graph->arc_count = (int32_t)(PyBytes_Size(tails) / 8 * 2);
    size_t nodes = graph->nodes + 1;
    if (graph->switches < 0 || graph->switches > graph->nodes || PyBytes_Size(resources) != PyBytes_Size(tails) ||
        PyBytes_Size(delays) != PyBytes_Size(tails) ||
        graph->views[1].len != graph->views[0].len || graph->views[2].len != graph->views[0].len ||
        !(graph->tail = copy_ints(tails, 0, graph->nodes)) ||
        !(graph->resource_of = copy_ints(resources, 0, graph->resources)) ||
        !(graph->server = copy_ints(servers, -1, graph->resources))) {
        PyErr_SetString(PyExc_ValueError, "the arrays do not describe one graph");
        goto fail;
    }
    if (!(graph->first = calloc(nodes, sizeof(int32_t))) || !(graph->middle = calloc(nodes, sizeof(int32_t))) ||
        !(graph->arcs = calloc(graph->arc_count + 1, sizeof(Arc))) ||
        !(graph->heap.items = calloc(graph->arc_count + 2, sizeof(Item))) ||
        !(graph->label = calloc(nodes, sizeof(Label))) || !(graph->wanted = calloc(nodes, 1)) ||
        !(graph->barred = calloc(graph->resources + 1, 1)) ||
        !(graph->delay = malloc(PyBytes_Size(delays) + 1)) ||
        !(graph->total = calloc(graph->resources + 1, sizeof(int64_t)))) {
        PyErr_NoMemory();
        goto fail;
    }
    memcpy(graph->delay, PyBytes_AsString(delays), PyBytes_Size(delays));
    arrange(graph);
    return (PyObject *)graph;
fail:
    Py_DECREF(graph);
    return NULL;
}

static PyMethodDef graph_methods[] = {
    {"query", graph_query, METH_VARARGS, NULL},
    {"lightest", graph_lightest, METH_VARARGS, NULL},
    {"constrained", graph_constrained, METH_VARARGS, NULL},
    {"branch", graph_branch, METH_VARARGS, NULL},
    {"absent_taps", graph_absent_taps, METH_O, NULL},
    {"prefilter", graph_prefilter, METH_VARARGS, NULL},
    {"reset_prefilter", graph_reset_prefilter, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyType_Slot graph_slots[] = {
    {Py_tp_new, graph_new}, {Py_tp_dealloc, graph_dealloc}, {Py_tp_methods, graph_methods}, {0, NULL}};
static PyType_Slot query_slots[] = {{Py_tp_dealloc, query_dealloc}, {0, NULL}};
static PyType_Spec graph_spec = {"ryu_app.admission._search.Graph", sizeof(Graph), 0, Py_TPFLAGS_DEFAULT, graph_slots};
static PyType_Spec query_spec = {"ryu_app.admission._search.Query", sizeof(Query), 1,
                                 Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION, query_slots};
static PyModuleDef module_def = {PyModuleDef_HEAD_INIT, .m_name = "ryu_app.admission._search", .m_size = -1};

PyMODINIT_FUNC PyInit__search(void) {
    PyObject *module = PyModule_Create(&module_def), *graph_type = PyType_FromSpec(&graph_spec);
    query_type = (PyTypeObject *)PyType_FromSpec(&query_spec);
    if (!module || !graph_type || !query_type || PyModule_AddObjectRef(module, "Graph", graph_type) ||
        PyModule_AddObjectRef(module, "Query", (PyObject *)query_type))
        Py_CLEAR(module);
    Py_XDECREF(graph_type);
    return module;
}
