/* A lower bound on a request's weight, from distances between terminals that all requests share.
 *
 * For each pair of terminals it knows the lightest path and, separately, the widest. It ignores
 * barred links, so it can only say "certainly not servable" or "ask the oracle". Accepting a request
 * raises prices and takes room, so the bounds stay true until something is freed.
 *
 * The distances from one set of candidate nodes to another are laid out as a block of floats, so that
 * a request costs a few vector operations for each layer. Sets are known by their address.
 */
#include "search.h"

#define LANES 8
#define MAX_PLACES 4096    /* a query with more candidate nodes goes straight to the oracle */
#define SLOTS 4096         /* for blocks; all are dropped when half are taken, or MAX_CHUNKS is reached */
#define MAX_CHUNKS (1 << 17)
#define MARGIN 1.0001f     /* covers the rounding of floats over the longest pr-path */
#define HEAVY 1e30f        /* more than any benefit, yet finite, so that a demand of 0 makes it 0 */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORIZED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORIZED
#endif

typedef struct { float weight, width; } Bound;
typedef struct { float weight[LANES], width[LANES]; } Chunk;

/* For each LANES heads: a chunk of their own price and room, one whose widths are their room for
 * entering and leaving, and then one for each tail. */
typedef struct { const int32_t *tails, *heads; int32_t chunk, generation; int16_t rows, groups; } Block;

struct Prefilter {
    int32_t generation, blocks_taken, chunks_taken;
    Block blocks[SLOTS];
    Chunk chunks[MAX_CHUNKS];
    struct { Bound *bounds; int fresh; } trees[]; /* for each terminal: from it, and towards it */
};

static inline int64_t width_of(const Graph *graph, int32_t resource) {
    return graph->room[resource] < graph->ceiling[resource] ? graph->room[resource] : graph->ceiling[resource];
}

static inline float at_most_heavy(double weight) { return weight < HEAVY ? (float)weight : HEAVY; }

/* Dijkstra from a terminal, or towards it. Keys are a weight's bits, or INT64_MAX less a width. */
static inline void grow(Graph *graph, int32_t root, int towards, int widest) {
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

/* Returns the bounds between `root` and every terminal, or NULL if memory has run out. */
static const Bound *tree_of(Graph *graph, int32_t root, int towards) {
    int32_t terminals = graph->nodes - graph->switches;
    __auto_type tree = graph->prefilter->trees + 2 * (root - graph->switches) + (towards && !graph->shared);
    if (tree->fresh) return tree->bounds;
    if (!tree->bounds && !(tree->bounds = malloc(terminals * sizeof(Bound)))) return NULL;
    const Label *label = graph->label + graph->switches;
    grow(graph, root, towards, 0);
    for (int32_t t = 0; t < terminals; t++) tree->bounds[t].weight = at_most_heavy(label[t].weight);
    grow(graph, root, towards, 1);
    for (int32_t t = 0; t < terminals; t++)
        tree->bounds[t].width = label[t].key == UNREACHED ? -1 : (float)(INT64_MAX - (int64_t)label[t].key);
    tree->bounds[root - graph->switches].width = INFINITY;
    tree->fresh = 1;
    return tree->bounds;
}

static int fill_block(Graph *graph, Chunk *chunk, const State *tail, const State *head, int32_t groups) {
    for (int32_t j = 0; j < groups * LANES; j++) {
        Chunk *column = chunk + j / LANES * (tail->count + 2);
        int32_t lane = j % LANES, node = j < head->count ? head->nodes[j] : -1;
        int32_t server = node < 0 ? -1 : graph->server[node];
        column[0].weight[lane] = server < 0 ? 0 : at_most_heavy(graph->price[server]);
        column[0].width[lane] = node < 0 ? -1 : server < 0 ? INFINITY : (float)width_of(graph, server);
        column[1].width[lane] = node < 0 ? -1 : (float)room_for_both(graph, node);
        for (int32_t i = 0; i < tail->count; i++) {
            Bound bound = {0, -1};
            if (node >= 0) { /* trees are rooted at servers where possible, since there are few of them */
                const Bound *tree = tree_of(graph, server < 0 ? tail->nodes[i] : node, server >= 0);
                if (!tree) return 0;
                bound = tree[(server < 0 ? node : tail->nodes[i]) - graph->switches];
            }
            column[2 + i].weight[lane] = bound.weight, column[2 + i].width[lane] = bound.width;
        }
    }
    return 1;
}

static void drop_blocks(Prefilter *cache) {
    cache->generation = cache->generation % INT32_MAX + 1;
    if (cache->generation == 1) memset(cache->blocks, 0, sizeof cache->blocks);
    cache->blocks_taken = cache->chunks_taken = 0;
}

static inline Block *slot_of(Prefilter *cache, const Step *step) {
    uint64_t at = ((uintptr_t)step->tails * 0x9E3779B97F4A7C15u + (uintptr_t)step->heads * 0xC2B2AE3D27D4EB4Fu) >> 40;
    for (;; at++) {
        Block *block = cache->blocks + at % SLOTS;
        if (block->generation != cache->generation) return block;
        if (block->tails == step->tails && block->heads == step->heads) return block;
    }
}

static const Block *new_block(Graph *graph, const Query *query, int32_t index) {
    Prefilter *cache = graph->prefilter;
    const Layer *layer = LAYERS(query) + index;
    const State *tail = STATES(query) + layer->tail, *head = STATES(query) + layer->head;
    int32_t groups = (head->count + LANES - 1) / LANES, chunks = groups * (tail->count + 2);
    if (chunks > MAX_CHUNKS) return NULL;
    if (cache->blocks_taken >= SLOTS / 2 || cache->chunks_taken + chunks > MAX_CHUNKS) drop_blocks(cache);
    if (!fill_block(graph, cache->chunks + cache->chunks_taken, tail, head, groups)) return NULL;
    Block *block = slot_of(cache, query->step + index);
    *block = (Block){tail->nodes, head->nodes, cache->chunks_taken, cache->generation,
                     (int16_t)tail->count, (int16_t)groups};
    cache->blocks_taken++, cache->chunks_taken += chunks;
    return block;
}

typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t Mask __attribute__((vector_size(4 * LANES), aligned(4)));
#define LOAD(array) (*(Floats *)(array))
#define CHOOSE(mask, yes, no) ((Floats)(((mask) & (Mask)(yes)) | (~(mask) & (Mask)(no))))

VECTORIZED static int within_benefit(Graph *graph, const Query *query) {
    Prefilter *cache = graph->prefilter;
    const Floats zero = {0}, never = zero + INFINITY, only_staying = zero + HEAVY;
    const Floats limit = zero + query->benefit * MARGIN;
    float weights[MAX_PLACES];
    int32_t furthest = 0;
    for (int32_t at = 0; at < query->places; at += LANES) LOAD(weights + at) = at < query->source_places ? zero : never;
    for (const Step *step = query->step; step < query->step + query->layers && step->from <= furthest; step++) {
        const Block *block = slot_of(cache, step);
        if (block->generation != cache->generation) block = new_block(graph, query, (int32_t)(step - query->step));
        if (!block) return 1;
        const Chunk *chunk = cache->chunks + block->chunk;
        const float *from = weights + step->from;
        for (int32_t group = 0; group < block->groups; group++, chunk += block->rows + 2) {
            Floats best = never, need = CHOOSE(LOAD(chunk[1].width) >= step->both, zero + step->units, only_staying);
            for (int32_t i = 0; i < block->rows; i++) {
                Floats weight = from[i] + step->demand * LOAD(chunk[2 + i].weight);
                best = CHOOSE((LOAD(chunk[2 + i].width) >= need) & (weight < best), weight, best);
            }
            best += step->head_demand * LOAD(chunk[0].weight);
            union { Mask lanes; uint64_t words[LANES / 2]; } alive = {
                (LOAD(chunk[0].width) >= step->head_units) & (best <= limit)};
            if (!(alive.words[0] | alive.words[1] | alive.words[2] | alive.words[3])) continue;
            if (step->to < 0) return 1;
            float *to = weights + step->to + group * LANES;
            LOAD(to) = CHOOSE(alive.lanes & (best < LOAD(to)), best, LOAD(to));
            if (step->to > furthest) furthest = step->to;
        }
    }
    return 0;
}

int prefilter_passes(Graph *graph, const Query *query) {
    if (!graph->prefilter) {
        size_t trees = 2 * (graph->nodes - graph->switches);
        graph->prefilter = calloc(1, sizeof(Prefilter) + trees * sizeof *graph->prefilter->trees);
        prefilter_reset(graph);
    }
    return !graph->prefilter || !query->places || within_benefit(graph, query);
}

void prefilter_prepare(Query *query) {
    int16_t start[MAX_PLACES / LANES];
    int32_t places = 0, sink = query->states - 1;
    for (int32_t s = 0; s <= sink; s++) {
        int32_t room = (STATES(query)[s].count / LANES + 1) * LANES;
        if (places + room > MAX_PLACES || !query->layers) return;
        start[s] = s < sink ? (int16_t)places : -1;
        places += s < sink ? room : 0;
    }
    query->places = (int16_t)places, query->source_places = (int16_t)STATES(query)[0].count;
    for (int32_t i = 0; i < query->layers; i++) {
        const Layer *layer = LAYERS(query) + i;
        const State *head = STATES(query) + layer->head;
        query->step[i] = (Step){STATES(query)[layer->tail].nodes, head->nodes,
                                (float)layer->demand, (float)layer->units, (float)layer->both,
                                (float)head->demand, (float)head->units, start[layer->tail], start[layer->head]};
    }
}

void prefilter_reset(Graph *graph) {
    if (!graph->prefilter) return;
    drop_blocks(graph->prefilter);
    for (int32_t i = 0; i < 2 * (graph->nodes - graph->switches); i++) graph->prefilter->trees[i].fresh = 0;
}

void prefilter_free(Graph *graph) {
    for (int32_t i = 0; graph->prefilter && i < 2 * (graph->nodes - graph->switches); i++)
        free(graph->prefilter->trees[i].bounds);
    free(graph->prefilter);
}
