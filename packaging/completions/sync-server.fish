complete -c sync-server -l bind -d 'Listen only on this address; repeatable' -r
complete -c sync-server -l quota -d 'Cap the folder, with its history and staged files' -r
complete -c sync-server -l config -d 'Serve the [share.NAME] folders of this file' -r -F
complete -c sync-server -l stdio -d 'Serve one client on standard input and output, as over ssh' -r -f -a "(__fish_complete_directories)"
complete -c sync-server -l invite -d 'Print a single-use token that pairs a client' -r
complete -c sync-server -l expires -d 'With --invite: how long the token lasts' -r
complete -c sync-server -l revoke -d 'Take a client\'s access away, on live connections too' -r
complete -c sync-server -l share -d 'In place of DIR: this folder of the configuration file' -r
complete -c sync-server -l history-days -d 'Keep replaced and deleted files this long [default: 30]' -r
complete -c sync-server -l history-size -d 'Keep at most this much on each side, but always the latest run [default: 2G]' -r
complete -c sync-server -l insecure -d 'Let anyone in, unpaired and unencrypted'
complete -c sync-server -l json -d 'Log, and list clients, as one JSON object a line'
complete -c sync-server -l read-only -d 'With --invite: the client may not change the folder'
complete -c sync-server -l clients -d 'List the paired clients, with last visit and bytes moved'
complete -c sync-server -l no-history -d 'Keep nothing that is replaced or deleted'
complete -c sync-server -s h -l help -d 'Print help (see more with \'--help\')'
complete -c sync-server -s V -l version -d 'Print version'
