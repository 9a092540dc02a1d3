# shellcheck shell=bash
# Completion for tierblk. Commands, options and settings come from its help, so none is listed here.

_tierblk_volumes() {
  "$program" "${pool[@]}" list --local 2>/dev/null | awk 'NR > 1 { print $1 }'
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
    -p | --pool | --hot | --warm | --tls-* | =) return ;;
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
    get) _tierblk_keys '' ;;
    set) _tierblk_keys '=' ;;
  esac
}

_tierblk() {
  local program=$1 current=$2 previous=$3 command='' pool=() i
  for ((i = 1; i < COMP_CWORD; i++)); do
    case ${COMP_WORDS[i]} in
      -p | --pool)
        [[ ${COMP_WORDS[++i]} != = ]] || ((++i))
        pool=(--pool "${COMP_WORDS[i]}") ;;
      -*) ;;
      *) command=${command:-${COMP_WORDS[i]}} ;;
    esac
  done
  mapfile -t COMPREPLY < <(_tierblk_candidates 2>/dev/null |
    while read -r word; do [[ $word != "$current"* ]] || echo "$word"; done)
  [[ ${COMPREPLY[0]:-} != *= ]] || compopt -o nospace 2>/dev/null
  return 0
}

complete -o default -F _tierblk tierblk
