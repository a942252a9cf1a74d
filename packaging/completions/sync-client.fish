complete -c sync-client -l conflict -d 'ask, skip, keep-both, newer, local or remote' -r -f -a "ask\t''
skip\t''
keep-both\t''
newer\t''
local\t''
remote\t''"
complete -c sync-client -l ignore -d 'Leave paths alone, as in .gitignore; repeatable' -r
complete -c sync-client -l history -d 'List what syncs replaced or deleted' -r -F
complete -c sync-client -l restore -d 'Bring back a path, relative to the roots' -r -F
complete -c sync-client -l only -d 'Limit the run to this path in the roots; repeatable' -r -F
complete -c sync-client -l max-size -d 'Leave larger files alone' -r
complete -c sync-client -l direction -d 'push changes only the remote side, pull only the local one' -r -f -a "both\t''
push\t''
pull\t''"
complete -c sync-client -l atomic -d 'Treat matching folders as one thing, never a mixture of both sides; repeatable' -r
complete -c sync-client -l at -d 'With --restore: the version that this run took, or that stood at this time (2026-12-18 10:30, or 2h ago as 2h)' -r
complete -c sync-client -l to -d 'With --restore: put it here instead; a relative path starts from the root' -r -F
complete -c sync-client -l history-days -d 'Keep replaced and deleted files this long [default: 30]' -r
complete -c sync-client -l history-size -d 'Keep at most this much on each side, but always the latest run [default: 2G]' -r
complete -c sync-client -l poll -d 'With --watch: scan this often instead of using inotify' -r
complete -c sync-client -l on-conflict -d 'Run this in sh for each new conflict, with its path in $TLVSYNC_PATH' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l pair -d 'Pair with a server, by a token from sync-server --invite' -r
complete -c sync-client -l share -d 'Use this folder of a server that offers several' -r
complete -c sync-client -l list -d 'Show the server\'s name, key and folders, or the tree at PATH with fingerprints' -r
complete -c sync-client -l get -d 'Fetch one file or folder into the local folder, without syncing' -r
complete -c sync-client -l rsh -d 'The remote shell for HOST:PATH' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l server-command -d 'How the remote shell starts the server' -r
complete -c sync-client -l bwlimit -d 'The most to move each second in each direction; a bare number is KiB, as in rsync' -r
complete -c sync-client -l timeout -d 'Give up on a server that is silent this long' -r
complete -c sync-client -l config -d 'Read this file instead of ~/.config/tlvsync/config.toml' -r -F
complete -c sync-client -l profile -d 'Sync the pair of this name in the configuration file' -r
complete -c sync-client -s d -l dry-run -d 'Print the plan, and write nothing'
complete -c sync-client -s w -l watch -d 'Keep running, and follow both sides'
complete -c sync-client -l confirm -d 'Show the plan, and ask before acting'
complete -c sync-client -l undo -d 'Bring back all that the last run took'
complete -c sync-client -s h -l help -d 'Print help; --help has every option'
complete -c sync-client -s V -l version -d 'Print the version'
complete -c sync-client -l gitignore -d 'Also honour .gitignore files, nested ones too'
complete -c sync-client -l mirror -d 'With push or pull: revert the receiving side\'s own changes, into its history'
complete -c sync-client -l allow-mass-delete -d 'Consent to the deletions that a guard refused'
complete -c sync-client -l merge -d 'Start over as a first sync: copy what either side lacks, and delete nothing'
complete -c sync-client -l verify -d 'Read every file on both sides, and report corruption'
complete -c sync-client -l repair -d 'Verify, and replace each corrupt file with the other side\'s'
complete -c sync-client -l no-history -d 'Keep nothing that is replaced or deleted'
complete -c sync-client -l insecure -d 'Talk in the clear to an unpaired server beyond this machine'
complete -c sync-client -l no-compress -d 'Send data as it is'
complete -c sync-client -s v -l verbose -d 'List every path, instead of one line for a whole folder'
complete -c sync-client -s q -l quiet -d 'Print only trouble'
complete -c sync-client -l json -d 'Print one JSON object a line'
complete -c sync-client -l all -d 'Sync every pair in the configuration file'
complete -c sync-client -l status -d 'Show each known pair: last sync, open conflicts, last error'
