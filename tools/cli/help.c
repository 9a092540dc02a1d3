/* Prints the help, from the tables of commands and settings. */
#include "cli.h"

#include "settings/table.h"

const struct tb_option cli_common_options[] = {
    {"pool", 'p', "POOL", "The pool's directory"},
    {"json", 0, NULL, "Print JSON"},
    {"help", 'h', NULL, "Print the help"},
    {"version", 'V', NULL, "Print the version"},
    {0},
};

void cli_print_overview(void)
{
    puts("Usage: tierblk [-p POOL] COMMAND\n\n"
         "Block volumes that live on local storage while hot and in S3 once cold.\n\nCommands:");
    for (const struct cli_command *command = cli_commands; command->name; command++)
        printf("  %-12s %s\n", command->name, command->summary);
    puts("\nOptions:");
    tb_options_print(cli_common_options);
    puts("\nPOOL defaults to $TIERBLK_POOL, else to /var/lib/tierblk for root and to\n"
         "~/.local/state/tierblk for others. `tierblk COMMAND --help` says more.");
}

static void print_settings(void)
{
    static const char *const headings[] = {
        [TB_REACH_INIT] = "that only init takes",
        [TB_REACH_POOL] = "of the pool",
        [TB_REACH_INHERITED] = "of the pool, unless a volume sets its own",
        [TB_REACH_APART] = "of the pool and of each volume, where both apply",
        [TB_REACH_VOLUME] = "of a volume",
    };
    for (unsigned reach = 0; reach < TB_COUNT(headings); reach++) {
        printf("\nSettings %s, with their defaults:\n", headings[reach]);
        for (const struct tb_setting *setting = tb_settings_table; setting->key; setting++) {
            if (setting->reach != reach)
                continue;
            printf("  %s=%s", setting->key, setting->fallback);
            if (setting->type->words)
                printf("  (%s)", setting->type->words);
            printf("\n      %s\n", setting->help);
        }
    }
}

void cli_print_help(const struct cli_command *command)
{
    printf("Usage: tierblk %s%s%s\n\n%s.\n", command->name, *command->synopsis ? " " : "",
           command->synopsis, command->summary);
    if (command->details)
        printf("\n%s\n", command->details);
    puts("\nOptions:");
    if (command->options)
        tb_options_print(command->options);
    tb_options_print(cli_common_options);
    if (command->lists_settings)
        print_settings();
}
