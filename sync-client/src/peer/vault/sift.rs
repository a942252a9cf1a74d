//! A vault's tree as a scan would show it. A vault holds what all its devices send, and each run
//! has to leave alone what its own rules and limits keep out.

use replica::Scope;
use state::{Entry, Gitignores, Kind, Node, Problem, RelPath, RuleSource, Rules, Skip};
use vault::Vault;

pub(super) async fn read_rules(vault: &mut Vault<'_>, path: &RelPath) -> Result<Option<RuleSource>, Problem> {
    let bytes = vault.read(path).await?;
    bytes
        .map(|bytes| RuleSource::from_file(path, &bytes).map_err(|problem| problem.during("in the vault")))
        .transpose()
}

pub(super) struct Sieve {
    scope: Scope,
    rules: Rules,
    /// The `.gitignore` files from the root down to the folder at hand.
    gitignores: Gitignores,
    /// All of them so far.
    pub found: Vec<RuleSource>,
}

impl Sieve {
    pub(super) fn new(scope: &Scope) -> Result<Self, Problem> {
        Ok(Self {
            scope: scope.clone(),
            rules: scope.compile()?,
            gitignores: Gitignores::default(),
            found: Vec::new(),
        })
    }

    /// Without a `vault` to read them from, the `.gitignore` files are those that were found before.
    pub(super) async fn sift(
        &mut self,
        tree: &Entry,
        mut vault: Option<&mut Vault<'_>>,
    ) -> Result<Entry, Problem> {
        let Scope { gitignore, max_size, only, unshared, .. } = &self.scope;
        if self.rules.is_empty() && !gitignore && max_size.is_none() && only.is_empty() && unshared.is_empty()
        {
            return Ok(tree.clone());
        }
        self.folder(&RelPath::default(), tree, &mut vault).await
    }

    async fn folder(
        &mut self,
        path: &RelPath,
        folder: &Entry,
        vault: &mut Option<&mut Vault<'_>>,
    ) -> Result<Entry, Problem> {
        let own = match vault {
            Some(vault) if self.scope.gitignore && folder.child(b".gitignore").is_some() => {
                read_rules(vault, &path.join(b".gitignore"))
                    .await?
                    .inspect(|own| self.found.push(own.clone()))
            }
            Some(_) => None,
            None => self.found.iter().find(|rules| rules.folder == *path).cloned(),
        };
        let unshared = self.scope.unshared.iter().find(|(rules, _)| rules.folder == *path);
        let versions = unshared.map(|(one, other)| [one, other]).or(own.as_ref().map(|own| [own, own]));
        let is_pushed = versions.map(|versions| self.gitignores.push(versions)).transpose()?.is_some();
        let mut children = Vec::with_capacity(folder.children().len());
        for child in folder.children() {
            turn::spend(1 + self.rules.cost() + self.gitignores.cost()).await;
            let path = path.join(&child.name);
            children.push(match self.skip(&path, child) {
                Some(skip) => Node::new(&child.name, Kind::Skipped(skip)),
                None if child.is_folder() => Box::pin(self.folder(&path, child, vault)).await?,
                None => child.clone(),
            });
        }
        if is_pushed {
            self.gitignores.pop();
        }
        Ok(folder.with_children(children))
    }

    fn skip(&self, path: &RelPath, entry: &Entry) -> Option<Skip> {
        if !self.scope.covers(path) {
            Some(Skip::Outside)
        } else if self.rules.matches(path, entry.is_folder())
            || self.gitignores.matches(path, entry.is_folder())
        {
            Some(Skip::Ignored)
        } else {
            entry
                .file()
                .zip(self.scope.max_size)
                .filter(|(file, limit)| file.size > *limit)
                .map(|_| Skip::TooLarge)
        }
    }
}
