/* One attempt at one S3 request: s3_body.c and s3_request.c write it, s3.c moves it, and s3_reply.c
 * judges it. */
#ifndef TB_STORE_S3_H
#define TB_STORE_S3_H

#include "store/http.h"
#include "store/session.h"
#include "store/sigv4.h"

#include <sys/queue.h>

struct tb_transfer {
    struct tb_event link; /* in a backlog */
    struct tb_store_request *request;
    struct tb_session *session;

    /* What is sent. */
    char body_sha256[TB_SHA256_HEX_BYTES]; /* or TB_UNSIGNED_PAYLOAD */
    char body_md5[32];                     /* in Base64, or empty */
    char body_checksum[48];  /* the SHA-256 in Base64, where there is no MD5 to be had */
    struct tb_body document; /* the body, unless it is a PUT's */
    const char *body;
    uint64_t body_bytes;
    char host[512];
    char region[TB_REGION_BYTES];
    int64_t skew_s;
    struct curl_slist *headers;

    /* How far it is. */
    CURL *handle;
    LIST_ENTRY(tb_transfer) moving; /* once it has a handle */
    bool connected;
    uint64_t moved_us;
    uint64_t sent_bytes;
    uint64_t received_bytes; /* of an object */
    struct tb_body reply;    /* unless it is an object */
    char detail[CURL_ERROR_SIZE];
};

/* HTTP has no empty range. */
static inline uint64_t tb_s3_asked_bytes(const struct tb_store_request *request)
{
    return tb_max(request->length_bytes, 1);
}

/* The class that the request names to the server, or "". */
const char *tb_s3_storage_class(const struct tb_store_request *request);

/* Makes and hashes the body. From any thread, for it takes a while for a pack. */
void tb_s3_make_body(struct tb_transfer *transfer);

/* Signs the request and makes `handle`. */
void tb_s3_make_handle(struct tb_transfer *transfer);

/* Sets the request's outcome. */
void tb_s3_judge(const struct tb_transfer *transfer, CURLcode code);

/* Sets the outcome of a LIST, or returns false if the reply is not a listing. */
bool tb_s3_read_listing(const struct tb_transfer *transfer);

#endif
