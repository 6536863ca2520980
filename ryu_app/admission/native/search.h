/* What the parts of the compiled search share. oracle.py describes the data; _search.pyi the calls. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* One direction of a link. Its id is 2 * link + side, so id ^ 1 is the other direction. */
typedef struct { int32_t head, id, resource, back; } Arc; /* back: the other direction's resource */

/* A state of the unrolled pr-graph. `nodes` and `costs` point into bytes objects that the query keeps alive.
 * `costs` has what passing each node adds to the weight, beside its price; it is NULL if none adds anything. */
typedef struct { const int32_t *nodes; const double *costs; double demand; int64_t units; int32_t count; } State;

/* A layer of the product network: one copy of the network for one pr-edge. `both` is the least that
 * entering a server and leaving it again puts on one link. `links` are allowed if `only`, else barred. */
typedef struct {
    double demand;
    int64_t units, both;
    const int32_t *links;
    int32_t link_count;
    int16_t tail, head;
    int8_t only;
} Layer;

/* A layer and its head state again, as the prefilter reads them: small, so that a long queue stays in cache.
 * `from` and `to` say where the two states' weights lie in the prefilter's scratch space; -1 is the sink. */
typedef struct {
    const int32_t *tails, *heads;
    float demand, units, both, head_demand, head_units;
    int16_t from, to;
} Step;

typedef struct {
    PyObject_VAR_HEAD
    float benefit;
    int32_t states, layers;
    int16_t places, source_places; /* the scratch space that the prefilter needs; 0 if that is too much */
    int32_t taps;
    /* For each state the units of its copy, or -1 if it is no tap; then each candidate's delay. NULL if none matter. */
    const int64_t *extra;
    Step step[]; /* followed by the states, the layers, and a list of the objects they point into */
} Query;
#define STATES(query) ((State *)((query)->step + (query)->layers))
#define LAYERS(query) ((Layer *)(STATES(query) + (query)->states))
#define KEEP(query) (*(PyObject **)(LAYERS(query) + (query)->layers))

typedef struct { uint64_t key; int32_t node; } Item;
typedef struct { Item *items; int32_t size; } Heap;
typedef struct { double weight; uint64_t key; } Label;
typedef struct Prefilter Prefilter;

typedef struct {
    PyObject_HEAD
    /* Nodes below `switches` forward; the others are terminals. A node's arcs to switches come first. */
    int32_t nodes, switches, resources, arc_count, shared;
    int32_t *first, *middle, *tail, *resource_of, *server;
    Arc *arcs;
    int64_t *delay; /* of each link, in ns */
    Py_buffer views[3];
    const double *price;
    const int64_t *room, *ceiling; /* what is left, -1 when down; the most one use may take */
    /* Scratch space. */
    Heap heap;
    Label *label;
    uint8_t *wanted, *barred;
    int64_t *total; /* for each resource; all 0 between calls */
    Prefilter *prefilter;
} Graph;

/* One use of a resource by a path. `arc` is ~node at a layer's head. A branch has its layer's number plus `layers`. */
typedef struct { int64_t units; int32_t resource, layer, arc; } Use;

/* What a search by labels keeps to. `skipped` are taps, as states, that get no copy. */
typedef struct {
    double limit;
    const int32_t *bans, *skipped;
    Py_ssize_t ban_count, skipped_count;
    int64_t max_delay, most_labels;
    int fastest; /* the least delay is sought, not the least weight */
} Terms;

#define WHOLE_LAYER INT32_MAX /* in a ban, in place of a resource */
#define EVERY_LAYER INT32_MAX /* in a ban, in place of a layer: the links of one node */
#define UNREACHED UINT64_MAX
#define HOP_BITS 0xFFFFu

/* Orders by weight, then hops. The weight keeps 36 bits, so sums that differ only by rounding tie. */
static inline uint64_t make_key(double weight, uint64_t hops) {
    uint64_t bits;
    memcpy(&bits, &weight, sizeof bits);
    return ((bits + 0x8000u) & ~(uint64_t)HOP_BITS) | (hops < HOP_BITS ? hops : HOP_BITS);
}

static inline void heap_push(Heap *heap, uint64_t key, int32_t node) {
    int32_t at = heap->size++;
    for (; at && heap->items[(at - 1) / 2].key > key; at = (at - 1) / 2)
        heap->items[at] = heap->items[(at - 1) / 2];
    heap->items[at] = (Item){key, node};
}

static inline Item heap_pop(Heap *heap) {
    Item *items = heap->items, top = items[0], last = items[--heap->size];
    int32_t at = 0, size = heap->size;
    for (int32_t child = 1; child < size; child = 2 * at + 1) {
        child += items[child + 1].key < items[child].key; /* items[size] still holds `last` */
        if (last.key <= items[child].key) break;
        items[at] = items[child];
        at = child;
    }
    items[at] = last;
    return top;
}

/* The room for entering a terminal and leaving it again, which only one shared link can limit. */
static inline int64_t room_for_both(const Graph *graph, int32_t node) {
    int32_t first = graph->first[node];
    return graph->shared && graph->first[node + 1] - first == 1 ? graph->room[graph->arcs[first].resource] : INT64_MAX;
}

static inline int fits(const Graph *graph, int32_t resource, int64_t units) {
    return graph->room[resource] >= units && graph->ceiling[resource] >= units;
}

/* The weight of an action on the state's candidate `i`, which must be a server. */
static inline double action_weight(const Graph *graph, const State *state, int32_t i) {
    double price = state->demand * graph->price[graph->server[state->nodes[i]]];
    return state->costs ? price + state->costs[i] : price;
}

static inline int banned(const int32_t *bans, Py_ssize_t count, int32_t where, int32_t what) {
    for (Py_ssize_t i = 0; i < count; i += 2)
        if (bans[i] == where && bans[i + 1] == what) return 1;
    return 0;
}

static inline int append(PyObject **list, PyObject *item) {
    if (!item || PyList_Append(*list, item)) Py_CLEAR(*list);
    Py_XDECREF(item);
    return *list != NULL;
}

void set_barred(Graph *graph, const Layer *layer, int32_t index, const int32_t *bans, Py_ssize_t ban_count, int on);
PyObject *list_steps(const Use *uses, size_t count);
PyObject *list_overload(Graph *graph, const Query *query, const Use *uses, size_t count);
PyObject *lightest_path(Graph *graph, const Query *query, double limit, PyObject *bans, int unlocked);
PyObject *constrained_path(Graph *graph, const Query *query, const Terms *terms, int unlocked, int64_t *labels);
PyObject *lightest_branch(Graph *graph, const Query *query, const int32_t *starts, int32_t count);
PyObject *absent_taps(Graph *graph, const Query *query);
void prefilter_prepare(Query *query);
int prefilter_passes(Graph *graph, const Query *query);
void prefilter_reset(Graph *graph);
void prefilter_free(Graph *graph);
