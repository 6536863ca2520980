/* The lightest path in the product network, found one layer at a time without building the network. */
#include "search.h"

typedef struct { Label label; int32_t layer; } Arrival; /* at one candidate node of one state */

void set_barred(Graph *graph, const Layer *layer, int32_t index, const int32_t *bans, Py_ssize_t ban_count, int on) {
    if (layer->only) memset(graph->barred, on, graph->resources);
    for (int32_t i = 0; i < layer->link_count; i++)
        for (int side = 0; side < 2; side++)
            graph->barred[graph->resource_of[2 * layer->links[i] + side]] = on && !layer->only;
    for (Py_ssize_t i = 0; i < ban_count; i += 2) {
        uint32_t what = bans[i + 1];
        if (bans[i] == index && what < (uint32_t)graph->resources) graph->barred[what] = on;
        if (bans[i] == EVERY_LAYER && what < (uint32_t)graph->nodes)
            for (const Arc *arc = graph->arcs + graph->first[what]; arc < graph->arcs + graph->first[what + 1]; arc++)
                graph->barred[arc->resource] = graph->barred[arc->back] = on;
    }
}

static inline Label cross(const Graph *graph, const Layer *layer, Label from, int32_t resource) {
    if (graph->barred[resource] || !fits(graph, resource, layer->units)) return (Label){0, UNREACHED};
    double weight = from.weight + layer->demand * graph->price[resource];
    return (Label){weight, make_key(weight, (from.key & HOP_BITS) + 1)};
}

static inline void expand(Graph *graph, const Layer *layer, int32_t node, uint64_t cutoff, int32_t *came_by) {
    Label from = graph->label[node];
    const Arc *arc = graph->arcs + graph->first[node], *end = graph->arcs + graph->middle[node];
    for (; arc < end; arc++) {
        if (graph->label[arc->head].key <= from.key) continue;
        Label next = cross(graph, layer, from, arc->resource);
        if (next.key < graph->label[arc->head].key && next.key <= cutoff) {
            graph->label[arc->head] = next;
            came_by[arc->head] = arc->id;
            heap_push(&graph->heap, next.key, arc->head);
        }
    }
}

/* Dijkstra over the switches, from the tail's arrivals until every switch beside a head node is settled. */
static void spread(Graph *graph, const Layer *layer, const State *tail, const State *head,
                   const Arrival *origins, uint64_t cutoff, int32_t *came_by) {
    int32_t wanted = 0;
    memset(graph->label, 0xFF, graph->nodes * sizeof(Label));
    memset(graph->wanted, 0, graph->switches);
    for (int32_t i = 0; i < head->count; i++)
        for (int32_t a = graph->first[head->nodes[i]]; a < graph->middle[head->nodes[i]]; a++) {
            wanted += !graph->wanted[graph->arcs[a].head];
            graph->wanted[graph->arcs[a].head] = 1;
        }
    graph->heap.size = 0;
    for (int32_t i = 0; i < tail->count; i++)
        if (origins[i].label.key <= cutoff) {
            graph->label[tail->nodes[i]] = origins[i].label;
            expand(graph, layer, tail->nodes[i], cutoff, came_by);
        }
    while (wanted && graph->heap.size) {
        Item item = heap_pop(&graph->heap);
        if (item.key != graph->label[item.node].key) continue;
        wanted -= graph->wanted[item.node];
        expand(graph, layer, item.node, cutoff, came_by);
    }
}

/* The best way into a head node: staying put, if it is an origin too, or a last link. */
static Label enter(const Graph *graph, const Layer *layer, int32_t node, int32_t *came_by) {
    Label best = graph->label[node];
    came_by[node] = -1;
    if (room_for_both(graph, node) < layer->both) return best;
    for (const Arc *arc = graph->arcs + graph->first[node]; arc < graph->arcs + graph->first[node + 1]; arc++) {
        if (graph->label[arc->head].key == UNREACHED) continue;
        Label next = cross(graph, layer, graph->label[arc->head], arc->back);
        if (next.key < best.key) best = next, came_by[node] = arc->id ^ 1;
    }
    return best;
}

/* Returns the path's uses from the sink back, and their count. Each layer gives its head, then its arcs. */
static size_t trace_back(const Graph *graph, const Query *query, Arrival *const *arrivals, const int32_t *came_by,
                         int32_t at, Use *uses) {
    size_t count = 0;
    for (int32_t state = query->states - 1; state;) {
        int32_t index = arrivals[state][at].layer, node = STATES(query)[state].nodes[at];
        const int32_t *by = came_by + (size_t)index * graph->nodes;
        uses[count++] = (Use){STATES(query)[state].units, graph->server[node], index, ~node};
        if (by[node] >= 0) do {
            uses[count++] = (Use){LAYERS(query)[index].units, graph->resource_of[by[node]], index, by[node]};
            node = graph->tail[by[node]];
        } while (node < graph->switches);
        state = LAYERS(query)[index].tail;
        for (at = 0; STATES(query)[state].nodes[at] != node;) at++;
    }
    return count;
}

/* Returns [(layer, head node, arcs), ...] from the source on. */
PyObject *list_steps(const Use *uses, size_t count) {
    PyObject *steps = PyList_New(0);
    while (steps && count) {
        size_t head = count - 1;
        while (uses[head].arc >= 0) head--;
        PyObject *arcs = PyTuple_New(count - 1 - head);
        for (size_t i = 0; arcs && i < count - 1 - head; i++)
            PyTuple_SetItem(arcs, i, PyLong_FromLong(uses[count - 1 - i].arc));
        append(&steps, Py_BuildValue("iiN", uses[head].layer, ~uses[head].arc, arcs));
        count = head;
    }
    return steps;
}

/* Returns, as bans, the first uses that together overload a resource; an empty list if the path fits. */
PyObject *list_overload(Graph *graph, const Query *query, const Use *uses, size_t count) {
    int32_t full = -1;
    size_t last = count;
    while (full < 0 && last) {
        const Use *use = uses + --last;
        if (use->resource >= 0 && (graph->total[use->resource] += use->units) > graph->room[use->resource])
            full = use->resource;
    }
    for (size_t i = last; i < count; i++)
        if (uses[i].resource >= 0) graph->total[uses[i].resource] = 0;
    PyObject *bans = PyList_New(0);
    for (const Use *use = uses + count - 1; bans && full >= 0 && use >= uses + last; use--)
        if (use->resource == full && use->units)
            append(&bans, use->arc >= 0 ? Py_BuildValue("ii", use->layer, full)
                                        : Py_BuildValue("ii", ~LAYERS(query)[use->layer % query->layers].head, ~use->arc));
    return bans;
}

PyObject *lightest_path(Graph *graph, const Query *query, double limit, PyObject *ban_bytes, int unlocked) {
    const int32_t *bans = (const int32_t *)PyBytes_AsString(ban_bytes);
    Py_ssize_t ban_count = PyBytes_Size(ban_bytes) / 8 * 2;
    size_t places = 0;
    for (int32_t s = 0; s < query->states; s++) places += STATES(query)[s].count;
    Arrival **arrivals = malloc(query->states * sizeof(Arrival *) + places * sizeof(Arrival) +
                                (size_t)query->layers * graph->nodes * sizeof(int32_t));
    if (!arrivals) return PyErr_NoMemory();
    Arrival *next = (Arrival *)(arrivals + query->states);
    memset(next, 0xFF, places * sizeof(Arrival));
    for (int32_t s = 0; s < query->states; s++) arrivals[s] = next, next += STATES(query)[s].count;
    int32_t *came_by = (int32_t *)next, sink = query->states - 1, winner = -1;
    for (int32_t i = 0; i < STATES(query)[0].count; i++)
        if (!banned(bans, ban_count, ~0, STATES(query)[0].nodes[i])) arrivals[0][i].label = (Label){0, 0};

    PyThreadState *thread = unlocked ? PyEval_SaveThread() : NULL;
    uint64_t cutoff = make_key(limit, HOP_BITS);
    for (int32_t index = 0; index < query->layers; index++) {
        const Layer *layer = LAYERS(query) + index;
        const State *tail = STATES(query) + layer->tail, *head = STATES(query) + layer->head;
        int32_t *by = came_by + (size_t)index * graph->nodes, alive = 0;
        for (int32_t i = 0; i < tail->count; i++) alive |= arrivals[layer->tail][i].label.key <= cutoff;
        if (!alive || banned(bans, ban_count, index, WHOLE_LAYER)) continue;
        set_barred(graph, layer, index, bans, ban_count, 1);
        spread(graph, layer, tail, head, arrivals[layer->tail], cutoff, by);
        for (int32_t i = 0; i < head->count; i++) {
            int32_t node = head->nodes[i], server = graph->server[node];
            if (banned(bans, ban_count, ~layer->head, node)) continue;
            Label label = enter(graph, layer, node, by);
            if (label.key == UNREACHED) continue;
            if (layer->head != sink) {
                if (server < 0 || !fits(graph, server, head->units)) continue;
                label.weight += action_weight(graph, head, i);
                label.key = make_key(label.weight, label.key & HOP_BITS);
            }
            if (label.key > cutoff || label.key >= arrivals[layer->head][i].label.key) continue;
            arrivals[layer->head][i] = (Arrival){label, index};
            if (layer->head == sink && (winner < 0 || label.key < cutoff)) winner = i, cutoff = label.key;
        }
        set_barred(graph, layer, index, bans, ban_count, 0);
    }
    if (thread) PyEval_RestoreThread(thread);
    PyObject *result;
    if (winner >= 0 && arrivals[sink][winner].label.weight <= limit) {
        Label label = arrivals[sink][winner].label;
        size_t hops = label.key & HOP_BITS, most = hops < HOP_BITS ? hops : (size_t)query->states * graph->nodes;
        Use *uses = malloc((most + query->states) * sizeof(Use));
        size_t count = uses ? trace_back(graph, query, arrivals, came_by, winner, uses) : 0;
        result = uses ? Py_BuildValue("KdNN", (unsigned long long)label.key, label.weight, list_steps(uses, count),
                                      list_overload(graph, query, uses, count))
                      : PyErr_NoMemory();
        free(uses);
    } else {
        result = Py_NewRef(Py_None);
    }
    free(arrivals);
    return result;
}
