/* A lower bound on a request's weight, from distances between terminals that all requests share.
 *
 * For each pair of terminals it knows the lightest path and, separately, the widest. It ignores
 * barred links, so it can only say "certainly not servable" or "ask the oracle". Accepting a request
 * raises prices and takes room, so the bounds stay true until something is freed.
 */
#include "_search.h"

#define MAX_PLACES 4096 /* a query with more candidate nodes goes straight to the oracle */
#define MAX_STATES 512

static inline int64_t width_of(const Graph *graph, int32_t resource) {
    return graph->room[resource] < graph->ceiling[resource] ? graph->room[resource] : graph->ceiling[resource];
}

/* Dijkstra from a terminal, or towards it. Keys are a weight's bits, or INT64_MAX less a width. */
static void grow(Graph *graph, int32_t root, int towards, int widest) {
    Label *label = graph->label;
    memset(label, 0xFF, graph->nodes * sizeof(Label));
    label[root] = (Label){0, 0};
    graph->heap.size = 0;
    heap_push(&graph->heap, 0, root);
    while (graph->heap.size) {
        Item item = heap_pop(&graph->heap);
        if (item.key != label[item.node].key) continue;
        const Arc *arc = graph->arcs + graph->first[item.node], *end = graph->arcs + graph->first[item.node + 1];
        for (; arc < end; arc++) {
            int32_t resource = towards ? arc->back : arc->resource;
            if (label[arc->head].key <= item.key || graph->room[resource] < 0) continue;
            Label next = {label[item.node].weight + graph->price[resource], 0};
            if (widest) {
                next.key = (uint64_t)(INT64_MAX - width_of(graph, resource));
                if (next.key < item.key) next.key = item.key;
            } else {
                memcpy(&next.key, &next.weight, sizeof next.key);
            }
            if (next.key >= label[arc->head].key) continue;
            label[arc->head] = next;
            if (arc->head < graph->switches) heap_push(&graph->heap, next.key, arc->head);
        }
    }
}

static const Bound *plant(Graph *graph, int32_t root, int towards, int32_t slot) {
    int32_t terminals = graph->nodes - graph->switches;
    if (!graph->tree[slot] && !(graph->tree[slot] = malloc(terminals * sizeof(Bound)))) return NULL;
    Bound *tree = graph->tree[slot];
    const Label *label = graph->label + graph->switches;
    grow(graph, root, towards, 0);
    for (int32_t t = 0; t < terminals; t++) tree[t].weight = label[t].key == UNREACHED ? 0 : label[t].weight;
    grow(graph, root, towards, 1);
    for (int32_t t = 0; t < terminals; t++)
        tree[t].width = label[t].key == UNREACHED ? -1 : INT64_MAX - (int64_t)label[t].key;
    graph->grown[slot] = graph->season;
    return tree;
}

static inline const Bound *tree_of(Graph *graph, int32_t root, int towards) {
    int32_t slot = 2 * (root - graph->switches) + (towards && !graph->shared);
    return graph->grown[slot] == graph->season ? graph->tree[slot] : plant(graph, root, towards, slot);
}

int may_be_servable(Graph *graph, const Query *query) {
    double weights[MAX_PLACES], *at[MAX_STATES], limit = query->benefit * (1 + 1e-9);
    int32_t places = 0, sink = query->states - 1, switches = graph->switches;
    if (query->states > MAX_STATES) return 1;
    for (int32_t s = 0; s <= sink; s++) {
        int32_t count = query->state[s].count;
        if (places + count > MAX_PLACES) return 1;
        at[s] = weights + places;
        places += count;
        for (int32_t i = 0; i < count; i++) at[s][i] = s ? INFINITY : 0;
    }
    int32_t furthest = 0;
    for (const Layer *layer = LAYERS(query); layer < LAYERS(query) + query->layers; layer++) {
        if (layer->tail > furthest) return 0;
        const State *tail = query->state + layer->tail, *head = query->state + layer->head;
        const double *from = at[layer->tail];
        for (int32_t j = 0; j < head->count; j++) {
            int32_t node = head->nodes[j], server = graph->server[node];
            double best = INFINITY, toll = 0;
            const Bound *towards = NULL;
            int64_t need = layer->units;
            if (layer->head != sink) {
                if (server < 0 || !fits(graph, server, head->units)) continue;
                if ((toll = head->demand * graph->price[server]) > limit) continue;
                if (!(towards = tree_of(graph, node, 1))) return 1;
                if (!can_enter(graph, layer, node)) need = INT64_MAX; /* only staying put is that wide */
            }
            for (int32_t i = 0; i < tail->count; i++) {
                if (from[i] > limit) continue;
                /* Trees are rooted at servers where possible, since there are few of them. */
                const Bound *tree = towards ? towards : tree_of(graph, tail->nodes[i], 0);
                if (!tree) return 1;
                Bound bound = tree[(towards ? tail->nodes[i] : node) - switches];
                double weight = from[i] + layer->demand * bound.weight;
                if (bound.width >= need && weight < best) best = weight;
            }
            best += toll;
            if (best > limit) continue;
            if (layer->head == sink) return 1;
            if (best < at[layer->head][j]) at[layer->head][j] = best;
            if (layer->head > furthest) furthest = layer->head;
        }
    }
    return 0;
}
