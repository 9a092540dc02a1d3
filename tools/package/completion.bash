# shellcheck shell=bash
# Completion for tierblk. Commands, options and settings come from its help, so none is listed here.

# The names in `list`'s rows that match the awk pattern $1. The rest are options of `list`.
_tierblk_names() {
  "$program" "${pool[@]}" list "${@:2}" | awk "NR > 1 && $1 { print \$1 }"
}

# shellcheck disable=SC2016 # the patterns are awk's
_tierblk_volumes() {
  case $command in
    adopt) _tierblk_names '$2 ~ /released|elsewhere/' ;;
    clone) _tierblk_names '$2 == "snapshot"' ;;
    expire) _tierblk_names '$2 == "snapshot"' --local ;;
    rescue) _tierblk_names '$2 == "fenced"' --local ;;
    attach | destroy | detach | export | extents | rollback) _tierblk_names 1 --local ;;
    *) _tierblk_names '$2 != "snapshot"' --local ;;
  esac
}

_tierblk_keys() {
  "$program" set --help | sed -n "s/^  \([a-z-]*\)=.*/\1$1/p"
}

# Prints the candidates for the word at the cursor. It prints none where a file is wanted.
_tierblk_candidates() {
  if [[ $current == -* ]]; then
    "$program" ${command:+"$command"} --help | sed -n 's/^  .\{4\}\(--[a-z-]*\).*/\1/p'
    return
  fi
  case $previous in
    -o | --option) _tierblk_keys '=' && return ;;
    -p | --pool | --hot | --warm | --without | --image | --tls-*) return ;;
  esac
  if [[ ! $command || $command == help ]]; then
    "$program" --help | sed -n 's/^  \([a-z][a-z]*\)  .*/\1/p'
    return
  fi
  if [[ $command == device ]]; then
    [[ $previous != device ]] || printf '%s\n' add remove list lost
    [[ $previous != lost ]] || _tierblk_volumes
    return
  fi
  if [[ $previous == "$command" && $command != create && $command != import ]]; then
    "$program" "$command" --help | grep -q '^Usage:.*VOL' && _tierblk_volumes
  fi
  case $command in
    expire) [[ $previous != *@* ]] || echo never ;;
    get) _tierblk_keys '' ;;
    set) _tierblk_keys '=' ;;
  esac
}

# Bash also breaks words at @ and =, so the line is split anew. A reply replaces only $2.
_tierblk() {
  local program=$1 line=${COMP_LINE:0:COMP_POINT} command='' pool=() words word i
  local current=${line##* }
  read -ra words <<<"${line%"$current"}"
  local previous=${words[-1]} kept=${current%"$2"}
  for ((i = 1; i < ${#words[@]}; i++)); do
    case ${words[i]} in
      -p | --pool) pool=(--pool "${words[++i]:-}") ;;
      --pool=*) pool=("${words[i]}") ;;
      -*) ;;
      *) command=${command:-${words[i]}} ;;
    esac
  done
  mapfile -t COMPREPLY < <(_tierblk_candidates 2>/dev/null |
    while read -r word; do [[ $word != "$current"* ]] || echo "${word#"$kept"}"; done)
  [[ ${COMPREPLY[0]:-} != *= ]] || compopt -o nospace 2>/dev/null
  return 0
}

complete -o default -F _tierblk tierblk
