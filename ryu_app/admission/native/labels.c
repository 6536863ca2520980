/* The lightest path in the product network within a delay, and with a branch to each tap.
 *
 * Each layer has a vertex for each switch and two for each terminal: one to leave it by, and one to enter. A tap is
 * passed at any vertex, for the weight of the lightest branch from there to one of its servers.
 *
 * Two passes backwards give each vertex the least delay and the least weight still to go. Then labels of (weight,
 * delay) grow from the source in the order of their least possible total weight (A*). So a label that reaches a vertex
 * later is no lighter, and is dominated unless it is faster; and the first label to reach the sink is the answer.
 */
#include "search.h"

#define MOST_VERTICES (1 << 22)
#define GOAL (-1)
#define NO_ARC (-1)   /* in place of the arc that a label came by: it stayed on its node */
#define NEW_LAYER (-2) /* or it passed the head of the layer before */

typedef struct { double weight; int64_t delay; int32_t hops, vertex, parent, arc; } Trail; /* a label */
typedef struct { uint64_t key; int64_t delay; int32_t label; } Open;
typedef struct { Label label; int32_t arc; } Twig; /* a node's lightest branch, and its first arc */

typedef struct {
    Graph *graph;
    const Query *query;
    const Terms *terms;
    int32_t width, terminals; /* vertices in a layer; how far a terminal's second vertex lies after its first */
    int timed;                /* delays matter */
    int32_t *leaving;         /* for each state, its first layer */
    int32_t *first_place;     /* for each state, the index of its first candidate among all */
    int32_t *place;           /* for each state and terminal: its index among all the candidates, or -1 */
    uint8_t *usable;          /* for each layer and resource */
    Twig **twigs;             /* for each layer whose head is a tap that is not skipped */
    Label *delay_left, *weight_left; /* for each vertex; a delay is kept in the key */
    int64_t *least;           /* for each vertex, the delay of its fastest label so far */
    Heap heap;
    Trail *labels;
    Open *open;
    int64_t count, waiting, room;
    int status; /* 0, or why it stopped */
} Search;

enum { OUT_OF_WORK = 1, OUT_OF_MEMORY };

static inline int is_tap(const Query *query, int32_t state) { return query->extra && query->extra[state] >= 0; }
static inline int32_t node_at(const Search *s, int32_t x) { return x < s->graph->nodes ? x : x - s->terminals; }
static inline Label plus(Label label, double weight, uint64_t hops) {
    return (Label){label.weight + weight, make_key(label.weight + weight, (label.key & HOP_BITS) + hops)};
}

/* Dijkstra towards the servers of a layer's head, for a copy of `units`. The layer's links must be barred. */
static void grow_branches(Graph *graph, const Query *query, int32_t index, const int32_t *bans, Py_ssize_t ban_count,
                          Twig *twigs) {
    int32_t state = LAYERS(query)[index].head;
    const State *tap = STATES(query) + state;
    int64_t units = query->extra[state];
    memset(twigs, 0xFF, graph->nodes * sizeof(Twig));
    graph->heap.size = 0;
    for (int32_t root = 0; root < tap->count || graph->heap.size; root++) {
        int32_t node;
        Label from;
        if (root < tap->count) {
            int32_t server = graph->server[node = tap->nodes[root]];
            if (server < 0 || !fits(graph, server, tap->units) || banned(bans, ban_count, ~state, node)) continue;
            from = plus((Label){0, 0}, action_weight(graph, tap, root), 0);
            if (from.key < twigs[node].label.key) twigs[node] = (Twig){from, NO_ARC};
        } else {
            Item item = heap_pop(&graph->heap);
            if (item.key != (from = twigs[node = item.node].label).key) continue;
        }
        for (const Arc *arc = graph->arcs + graph->first[node]; arc < graph->arcs + graph->first[node + 1]; arc++) {
            if (graph->barred[arc->back] || !fits(graph, arc->back, units)) continue;
            Label next = plus(from, units / 1e9 * graph->price[arc->back], 1);
            if (next.key >= twigs[arc->head].label.key) continue;
            twigs[arc->head] = (Twig){next, arc->id ^ 1};
            if (arc->head < graph->switches) heap_push(&graph->heap, next.key, arc->head);
        }
    }
}

/* Writes the uses of the branch from `node`, from the server back, as a step of its own. Returns their count. */
static size_t branch_uses(const Graph *graph, const Query *query, int32_t index, const Twig *twigs, int32_t node,
                          Use *uses) {
    int32_t state = LAYERS(query)[index].head, step = query->layers + index;
    size_t count = 1;
    if (twigs[node].arc >= 0) do {
        int32_t arc = twigs[node].arc;
        uses[count++] = (Use){query->extra[state], graph->resource_of[arc], step, arc};
        node = graph->tail[arc ^ 1];
    } while (node < graph->switches);
    uses[0] = (Use){STATES(query)[state].units, graph->server[node], step, ~node};
    for (size_t low = 1, high = count - 1; low < high; low++, high--) {
        Use swap = uses[low];
        uses[low] = uses[high], uses[high] = swap;
    }
    return count;
}

/* Works out what each layer may use, and the branches. Returns 0 if memory has run out. */
static int prepare(Search *s) {
    Graph *graph = s->graph;
    const Query *query = s->query;
    const Terms *terms = s->terms;
    memset(s->place, 0xFF, (size_t)query->states * s->terminals * sizeof(int32_t));
    for (int32_t state = 0, place = 0, index = 0; state <= query->states; state++) {
        while (index < query->layers && LAYERS(query)[index].tail < state) index++;
        s->leaving[state] = index;
        if (state == query->states) break;
        const State *at = STATES(query) + state;
        s->first_place[state] = place;
        for (int32_t i = 0; i < at->count; i++, place++) {
            int32_t node = at->nodes[i], server = graph->server[node], end = !state || state == query->states - 1;
            if (!banned(terms->bans, terms->ban_count, ~state, node) &&
                (end || (server >= 0 && fits(graph, server, at->units))))
                s->place[(size_t)state * s->terminals + node - graph->switches] = place;
        }
    }
    for (int32_t index = 0; index < query->layers; index++) {
        const Layer *layer = LAYERS(query) + index;
        uint8_t *usable = s->usable + (size_t)index * graph->resources;
        set_barred(graph, layer, index, terms->bans, terms->ban_count, 1);
        for (int32_t r = 0; r < graph->resources; r++) usable[r] = !graph->barred[r] && fits(graph, r, layer->units);
        set_barred(graph, layer, index, terms->bans, terms->ban_count, 0);
        int copied = is_tap(query, layer->head);
        for (Py_ssize_t i = 0; i < terms->skipped_count; i++) copied &= terms->skipped[i] != layer->head;
        if (!copied) continue;
        if (!(s->twigs[index] = malloc(graph->nodes * sizeof(Twig)))) return 0;
        set_barred(graph, layer, query->layers + index, terms->bans, terms->ban_count, 1);
        grow_branches(graph, query, index, terms->bans, terms->ban_count, s->twigs[index]);
        set_barred(graph, layer, query->layers + index, terms->bans, terms->ban_count, 0);
    }
    return 1;
}

/* Passes a layer's head at its vertex `x`. Returns the vertex at which the next layers start, or -1 if it cannot. */
static inline int32_t pass_head(const Search *s, int32_t index, int32_t x, Label *cost, int64_t *delay) {
    const Graph *graph = s->graph;
    const Query *query = s->query;
    int32_t state = LAYERS(query)[index].head, node = node_at(s, x);
    *cost = (Label){0, 0}, *delay = 0;
    if (is_tap(query, state)) {
        if (s->twigs[index]) *cost = s->twigs[index][node].label;
        return cost->key == UNREACHED ? -1 : x;
    }
    int32_t place = x < graph->nodes ? -1 : s->place[(size_t)state * s->terminals + node - graph->switches];
    if (place < 0) return -1;
    if (state < query->states - 1)
        cost->weight = action_weight(graph, STATES(query) + state, place - s->first_place[state]);
    if (s->timed && query->extra) *delay = query->extra[query->states + place];
    return node;
}

/* Whether a layer may enter a terminal by a link. A server's only link must also have room for leaving again. */
static inline int may_enter(const Graph *graph, const Layer *layer, int32_t node) {
    return graph->server[node] < 0 || room_for_both(graph, node) >= layer->both;
}

static inline void lower(Search *s, int by_delay, size_t base, int32_t x, Label label) {
    Label *left = (by_delay ? s->delay_left : s->weight_left) + base + x;
    if (label.key >= left->key) return;
    if (by_delay ? label.key > (uint64_t)s->terms->max_delay : s->timed && s->delay_left[base + x].key == UNREACHED)
        return;
    *left = label;
    if (x < s->graph->switches || x >= s->graph->nodes) heap_push(&s->heap, label.key, x);
}

/* Dijkstra from the sink, last layer first: the least delay, or weight, from each vertex that is within the bound. */
static inline __attribute__((always_inline)) void look_ahead(Search *s, int by_delay) {
    const Graph *graph = s->graph;
    const Query *query = s->query;
    Label *left = by_delay ? s->delay_left : s->weight_left;
    memset(left, 0xFF, (size_t)query->layers * s->width * sizeof(Label));
    for (int32_t index = query->layers - 1; index >= 0; index--) {
        const Layer *layer = LAYERS(query) + index;
        const uint8_t *usable = s->usable + (size_t)index * graph->resources;
        size_t base = (size_t)index * s->width;
        if (banned(s->terms->bans, s->terms->ban_count, index, WHOLE_LAYER)) continue;
        for (int32_t x = is_tap(query, layer->head) ? 0 : graph->nodes; x < s->width; x++) {
            Label cost, best = {0, layer->head == query->states - 1 ? 0 : UNREACHED};
            int64_t delay;
            int32_t onward = pass_head(s, index, x, &cost, &delay);
            if (onward < 0) continue;
            for (int32_t next = s->leaving[layer->head]; next < s->leaving[layer->head + 1]; next++)
                if (left[(size_t)next * s->width + onward].key < best.key) best = left[(size_t)next * s->width + onward];
            if (best.key == UNREACHED) continue;
            lower(s, by_delay, base, x,
                  by_delay ? (Label){0, best.key + delay} : plus(best, cost.weight, cost.key & HOP_BITS));
        }
        while (s->heap.size) {
            Item item = heap_pop(&s->heap);
            Label from = left[base + item.node];
            if (item.key != from.key) continue;
            int32_t node = node_at(s, item.node);
            if (node != item.node) {
                lower(s, by_delay, base, node, from);
                if (!may_enter(graph, layer, node)) continue;
            }
            for (const Arc *arc = graph->arcs + graph->first[node]; arc < graph->arcs + graph->first[node + 1]; arc++) {
                if (left[base + arc->head].key <= from.key || !usable[arc->back]) continue;
                lower(s, by_delay, base, arc->head,
                      by_delay ? (Label){0, from.key + graph->delay[arc->id / 2]}
                               : plus(from, layer->demand * graph->price[arc->back], 1));
            }
        }
    }
}

static inline int before(Open a, Open b) { return a.key < b.key || (a.key == b.key && a.delay < b.delay); }

static Open take_first(Search *s) {
    Open *open = s->open, top = open[0], last = open[--s->waiting];
    int64_t at = 0;
    for (int64_t child = 1; child < s->waiting; child = 2 * at + 1) {
        child += before(open[child + 1], open[child]); /* open[waiting] still holds `last` */
        if (!before(open[child], last)) break;
        open[at] = open[child];
        at = child;
    }
    open[at] = last;
    return top;
}

/* Adds a label, unless it is dominated, or cannot end within the bound and the limit. */
static void offer(Search *s, Trail label) {
    const Terms *terms = s->terms;
    Label rest = {0, 0};
    uint64_t delay = label.delay;
    if (label.vertex != GOAL) {
        if (label.delay >= s->least[label.vertex]) return;
        if (s->timed && s->delay_left[label.vertex].key == UNREACHED) return;
        if (s->timed) delay += s->delay_left[label.vertex].key;
        if (!terms->fastest && (rest = s->weight_left[label.vertex]).key == UNREACHED) return;
    }
    Open item = {plus(rest, label.weight, label.hops).key, (int64_t)delay, (int32_t)s->count};
    if (delay > (uint64_t)terms->max_delay || item.key > make_key(terms->limit, HOP_BITS) || s->status) return;
    if (terms->fastest) item.key = delay, item.delay = label.hops;
    if (s->count >= terms->most_labels) {
        s->status = OUT_OF_WORK;
        return;
    }
    if (s->count == s->room) {
        s->room = 2 * s->room + 1024;
        void *labels = realloc(s->labels, s->room * sizeof(Trail)), *open = realloc(s->open, s->room * sizeof(Open));
        s->labels = labels ? labels : s->labels, s->open = open ? open : s->open;
        if (!labels || !open) {
            s->status = OUT_OF_MEMORY;
            return;
        }
    }
    s->labels[s->count++] = label;
    int64_t at = s->waiting++;
    for (; at && before(item, s->open[(at - 1) / 2]); at = (at - 1) / 2) s->open[at] = s->open[(at - 1) / 2];
    s->open[at] = item;
}

static void extend(Search *s, int32_t parent) {
    const Graph *graph = s->graph;
    Trail from = s->labels[parent];
    int32_t index = from.vertex / s->width, x = from.vertex % s->width, base = from.vertex - x;
    const Layer *layer = LAYERS(s->query) + index;
    const uint8_t *usable = s->usable + (size_t)index * graph->resources;
    Label cost;
    int64_t delay;
    int32_t onward = pass_head(s, index, x, &cost, &delay);
    if (onward >= 0) {
        Trail next = {from.weight + cost.weight, from.delay + delay, from.hops + (int32_t)(cost.key & HOP_BITS),
                      GOAL, parent, NEW_LAYER};
        if (layer->head == s->query->states - 1) offer(s, next);
        for (int32_t other = s->leaving[layer->head]; other < s->leaving[layer->head + 1]; other++)
            next.vertex = other * s->width + onward, offer(s, next);
    }
    if (x >= graph->nodes) return;
    if (x >= graph->switches)
        offer(s, (Trail){from.weight, from.delay, from.hops, from.vertex + s->terminals, parent, NO_ARC});
    for (const Arc *arc = graph->arcs + graph->first[x]; arc < graph->arcs + graph->first[x + 1]; arc++) {
        int terminal = arc->head >= graph->switches;
        if (!usable[arc->resource] || (terminal && !may_enter(graph, layer, arc->head))) continue;
        offer(s, (Trail){from.weight + layer->demand * graph->price[arc->resource],
                         from.delay + (s->timed ? graph->delay[arc->id / 2] : 0), from.hops + 1,
                         base + arc->head + terminal * s->terminals, parent, arc->id});
    }
}

/* Returns the first label to reach the sink; its ``label`` is -1 if none does. */
static Open run(Search *s) {
    const Query *query = s->query;
    if (s->timed) look_ahead(s, 1);
    if (!s->terms->fastest) look_ahead(s, 0);
    for (size_t vertex = 0; vertex < (size_t)query->layers * s->width; vertex++) s->least[vertex] = INT64_MAX;
    for (int32_t index = 0; index < s->leaving[1]; index++)
        for (int32_t i = 0; i < STATES(query)[0].count; i++) {
            int32_t node = STATES(query)[0].nodes[i];
            if (s->place[node - s->graph->switches] >= 0) offer(s, (Trail){0, 0, 0, index * s->width + node, -1, NO_ARC});
        }
    while (s->waiting && !s->status) {
        Open first = take_first(s);
        const Trail *label = s->labels + first.label;
        if (label->vertex == GOAL) return first;
        if (label->delay >= s->least[label->vertex]) continue;
        s->least[label->vertex] = label->delay;
        extend(s, first.label);
    }
    return (Open){0, 0, -1};
}

static PyObject *describe(const Search *s, Open found) {
    Graph *graph = s->graph;
    const Query *query = s->query;
    const Trail *last = s->labels + found.label;
    Use *uses = malloc(((size_t)last->hops + 2 * query->states + graph->nodes) * sizeof(Use));
    if (!uses) return PyErr_NoMemory();
    size_t count = 0;
    for (const Trail *label = last; label->parent >= 0; label = s->labels + label->parent) {
        int32_t vertex = s->labels[label->parent].vertex, index = vertex / s->width, node = node_at(s, vertex % s->width);
        const Layer *layer = LAYERS(query) + index;
        if (label->arc >= 0) uses[count++] = (Use){layer->units, graph->resource_of[label->arc], index, label->arc};
        if (label->arc != NEW_LAYER) continue;
        if (s->twigs[index]) count += branch_uses(graph, query, index, s->twigs[index], node, uses + count);
        int32_t server = is_tap(query, layer->head) ? -1 : graph->server[node];
        uses[count++] = (Use){STATES(query)[layer->head].units, server, index, ~node};
    }
    PyObject *path = Py_BuildValue("KdNN", (unsigned long long)found.key, last->weight, list_steps(uses, count),
                                   list_overload(graph, query, uses, count));
    free(uses);
    return path;
}

PyObject *constrained_path(Graph *graph, const Query *query, const Terms *terms, int unlocked, int64_t *labels) {
    Search s = {graph, query, terms, .terminals = graph->nodes - graph->switches};
    s.width = graph->nodes + s.terminals;
    s.timed = terms->fastest || terms->max_delay < INT64_MAX;
    size_t vertices = (size_t)query->layers * s.width + 1;
    Open found = {0, 0, -1};
    if (vertices > MOST_VERTICES || (size_t)query->layers * graph->resources > 16 * MOST_VERTICES) {
        s.status = OUT_OF_WORK;
    } else {
        PyThreadState *thread = unlocked ? PyEval_SaveThread() : NULL;
        if ((s.leaving = malloc((query->states + 1) * sizeof(int32_t))) &&
            (s.first_place = malloc(query->states * sizeof(int32_t))) &&
            (s.place = malloc(((size_t)query->states * s.terminals + 1) * sizeof(int32_t))) &&
            (s.usable = malloc((size_t)query->layers * graph->resources + 1)) &&
            (s.twigs = calloc(query->layers + 1, sizeof(Twig *))) &&
            (s.delay_left = malloc(vertices * sizeof(Label))) && (s.weight_left = malloc(vertices * sizeof(Label))) &&
            (s.least = malloc(vertices * sizeof(int64_t))) &&
            (s.heap.items = malloc(((size_t)graph->arc_count + s.width + 2) * sizeof(Item))) && prepare(&s))
            found = run(&s);
        else
            s.status = OUT_OF_MEMORY;
        if (thread) PyEval_RestoreThread(thread);
    }
    *labels = s.status == OUT_OF_WORK ? -1 : s.count;
    PyObject *result = s.status == OUT_OF_MEMORY                                         ? PyErr_NoMemory()
                       : found.label >= 0 && s.labels[found.label].weight <= terms->limit ? describe(&s, found)
                                                                                          : Py_NewRef(Py_None);
    for (int32_t index = 0; s.twigs && index < query->layers; index++) free(s.twigs[index]);
    void *owned[] = {s.leaving,     s.first_place, s.place,      s.usable, s.twigs, s.delay_left,
                     s.weight_left, s.least,       s.heap.items, s.labels, s.open};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++) free(owned[i]);
    return result;
}

PyObject *lightest_branch(Graph *graph, const Query *query, const int32_t *starts, int32_t count) {
    Twig *twigs = malloc((graph->nodes + 1) * (sizeof(Twig) + sizeof(Use)));
    if (!twigs) return PyErr_NoMemory();
    set_barred(graph, LAYERS(query), 0, NULL, 0, 1);
    grow_branches(graph, query, 0, NULL, 0, twigs);
    set_barred(graph, LAYERS(query), 0, NULL, 0, 0);
    int32_t best = -1;
    for (int32_t i = 0; i < count; i++)
        if (twigs[starts[i]].label.key < (best < 0 ? UNREACHED : twigs[best].label.key)) best = starts[i];
    Use *uses = (Use *)(twigs + graph->nodes);
    PyObject *steps = list_steps(uses, best < 0 ? 0 : branch_uses(graph, query, 0, twigs, best, uses));
    free(twigs);
    return steps;
}

PyObject *absent_taps(Graph *graph, const Query *query) {
    Label *seen = graph->label; /* a key of 0 marks what the sources reach over links that are up */
    int32_t *queue = malloc((graph->nodes + STATES(query)[0].count + 1) * sizeof(int32_t)), size = 0;
    if (!queue) return PyErr_NoMemory();
    memset(seen, 0xFF, graph->nodes * sizeof(Label));
    for (int32_t i = 0; i < STATES(query)[0].count; i++) seen[queue[size++] = STATES(query)[0].nodes[i]].key = 0;
    for (int32_t at = 0; at < size; at++)
        for (int32_t a = graph->first[queue[at]]; a < graph->first[queue[at] + 1]; a++) {
            const Arc *arc = graph->arcs + a;
            if (seen[arc->head].key && graph->room[arc->resource] >= 0) seen[queue[size++] = arc->head].key = 0;
        }
    free(queue);
    PyObject *absent = PyList_New(0);
    for (int32_t state = 0; absent && state < query->states; state++) {
        int present = !is_tap(query, state);
        for (int32_t i = 0; !present && i < STATES(query)[state].count; i++) {
            int32_t node = STATES(query)[state].nodes[i];
            present = !seen[node].key && graph->server[node] >= 0 && graph->room[graph->server[node]] >= 0;
        }
        if (!present) append(&absent, PyLong_FromLong(state));
    }
    return absent;
}
