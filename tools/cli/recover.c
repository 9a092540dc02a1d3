/* `tierblk recover`: a blank or replaced drive is formatted, and the volumes come back. */
#include "cli.h"

#include <errno.h>

int cli_recover(struct cli *cli)
{
    return cli_fail(cli, -ENOSYS, "this build cannot recover a pool; see docs/recovery.md");
}
