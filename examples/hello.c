/* Makes a pool and a volume, writes to it, sends the data to the store, and reads it back.
 *
 *     cc hello.c $(pkg-config --cflags --libs tierblk) -o hello && ./hello NEW-DIRECTORY
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tierblk/tierblk.h>

static struct tb_error error;

static void check(int result)
{
    if (result < 0) {
        fprintf(stderr, "hello: %s\n", *error.message ? error.message : strerror(-result));
        exit(EXIT_FAILURE);
    }
}

static void command(struct tb_pool *pool, const char *json)
{
    char *reply = NULL;
    check(tb_pool_command(pool, json, &reply, NULL, NULL, &error));
    free(reply);
}

struct job {
    struct tb_request request; /* first, so that the callback can cast back */
    bool done;
};

static void finished(struct tb_request *request, int result)
{
    check(result);
    ((struct job *)request)->done = true;
}

/* One request at a time. A real program submits many before it runs the queue. */
static void transfer(struct tb_queue *queue, struct tb_volume *volume, enum tb_op op, char *data,
                     size_t bytes)
{
    struct job job = {
        .request = {volume, op, .length_bytes = bytes, .data = data, .done = finished}};
    tb_queue_submit(queue, &job.request);
    while (!job.done)
        tb_queue_run(queue, true);
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fputs("usage: hello NEW-DIRECTORY\n", stderr);
        return 2;
    }
    struct tb_pool *pool = NULL;
    struct tb_volume *volume = NULL;
    struct tb_queue *queue = NULL;
    char written[] = "Hello from the cold tier.";
    char read[sizeof written] = "";

    check(tb_pool_init(argv[1], (const char *[]){"preallocation=off", NULL}, &error));
    check(tb_pool_open(argv[1], &pool, &error));
    command(pool, "{\"command\": \"create\", \"volume\": \"hello\", \"size\": 1073741824}");
    check(tb_volume_open(pool, "hello", &volume, &error));
    check(tb_queue_open(pool, &queue, &error));

    transfer(queue, volume, TB_OP_WRITE, written, sizeof written);
    command(pool, "{\"command\": \"demote\", \"volume\": \"hello\"}");
    transfer(queue, volume, TB_OP_READ, read, sizeof read);
    puts(read);

    tb_queue_close(queue);
    tb_volume_close(volume);
    check(tb_pool_close(pool, &error));
    return EXIT_SUCCESS;
}
