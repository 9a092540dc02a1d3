/* tierblk: finds the command, checks its usage, runs it, and turns the result into an exit code. */
#include "cli.h"

#include "base/stderr.h"
#include "control/socket.h"

enum {
    EXIT_USAGE = 2
};

static int find_command(struct cli *cli, const char *name)
{
    for (const struct cli_command *command = cli_commands; command->name; command++)
        if (strcmp(command->name, name) == 0) {
            cli->command = command;
            return 0;
        }
    return cli_misuse(cli, "there is no command '%.64s'", name);
}

static int read_options(struct cli *cli, int argc, char **argv)
{
    const struct tb_option *tables[] = {cli_common_options,
                                        cli->command ? cli->command->options : NULL, NULL};
    int result = tb_options_read(&cli->line, tables, argc, argv, !cli->command, &cli->error);
    cli->misused = result < 0;
    return result;
}

static int check_usage(struct cli *cli)
{
    const struct cli_command *command = cli->command;
    const char *pool = tb_option(&cli->line, "pool");
    if (cli->line.word_count < command->least_words)
        return cli_misuse(cli, "an argument is missing from `%s %s`", command->name,
                          command->synopsis);
    if (cli->line.word_count > command->most_words)
        return cli_misuse(cli, "unexpected '%.64s'", cli->line.words[command->most_words]);
    if (pool && !*pool)
        return cli_misuse(cli, "the pool's directory has an empty name");
    return 0;
}

/* `argv` starts at the command's name. */
static int run_command(struct cli *cli, int argc, char **argv, bool help)
{
    int result = find_command(cli, argv[0]);
    if (result < 0)
        return result;

    /* The daemon reads serve's options, and has its help. */
    bool delegated = cli->command->run == cli_serve;
    if (delegated) {
        cli->line.word_count = (size_t)argc - 1;
        memmove(cli->line.words, argv + 1, (size_t)argc * sizeof *argv);
        if (help)
            cli->line.words[cli->line.word_count++] = "--help";
    } else if (read_options(cli, argc, argv) < 0) {
        return cli->error.code;
    } else if (help || tb_option(&cli->line, "help")) {
        cli_print_help(cli->command);
        return 0;
    }
    cli->pool = tb_pool_path(tb_option(&cli->line, "pool"));
    cli->json = tb_option(&cli->line, "json") != NULL;
    result = check_usage(cli);
    return result < 0 ? result : cli->command->run(cli);
}

static int run(struct cli *cli, int argc, char **argv)
{
    int result = read_options(cli, argc, argv);
    if (result < 0)
        return result;
    if (tb_option(&cli->line, "version")) {
        printf("tierblk %s\n", tb_version());
        return 0;
    }
    int count = (int)cli->line.word_count;
    bool help = tb_option(&cli->line, "help") != NULL;
    if (count > 0 && strcmp(cli->line.words[0], "help") == 0) {
        help = true;
        count--;
    }
    if (count > 0)
        return run_command(cli, count, argv + argc - count, help);
    if (!help)
        return cli_misuse(cli, "a command is missing");
    cli_print_overview();
    return 0;
}

int main(int argc, char **argv)
{
    struct cli cli = {0};
    int result = run(&cli, argc, argv);
    if (result == 0)
        result = cli_flush(&cli);
    fflush(stdout);
    tb_stderr_flush();
    if (result < 0 && cli.misused)
        fprintf(stderr, "tierblk: %s; see `tierblk %s%s--help`\n", cli.error.message,
                cli.command ? cli.command->name : "", cli.command ? " " : "");
    else if (result < 0)
        fprintf(stderr, "tierblk: %s\n", cli.error.message);
    tb_options_free(&cli.line);
    free(cli.pool);
    return result == 0 ? EXIT_SUCCESS : cli.misused ? EXIT_USAGE : EXIT_FAILURE;
}
