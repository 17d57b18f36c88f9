// A parallel loop. Its threads live for one call, so none spins idle or is lost in a fork.
#include <pthread.h>
#include <stdatomic.h>

typedef Status Task(void *context, int64_t item);

struct Loop {
    Task *task;
    void *context;
    int64_t count;
    atomic_long next, failures;
};

static void *work(void *argument) {
    struct Loop *loop = argument;
    for (int64_t item; (item = loop->next++) < loop->count;)
        loop->failures += loop->task(loop->context, item) != DONE;
    return NULL;
}

// Run the task for each item. Where no further thread can be started, the others do its share.
static Status in_parallel(int64_t threads, int64_t count, Task *task, void *context) {
    struct Loop loop = {task, context, count, 0, 0};
    pthread_t others[MAX(MIN(threads, count), 1)];
    int64_t started = 0;
    EACH(k, MIN(threads, count) - 1) started += !pthread_create(others + started, NULL, work, &loop);
    work(&loop);
    EACH(k, started) pthread_join(others[k], NULL);
    return loop.failures ? NO_MEMORY : DONE;
}
