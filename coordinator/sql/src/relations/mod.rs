//! The relations that have names: OGC's, the paper's, and those that users define.

mod tree;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Ident, UnaryOperator, Value};
use geofed_shared::relation::{self, Distance, MatrixSet, Predicate};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use serde::Deserialize;

use crate::script::tokenize;
use crate::syntax::{Relations, Syntax, call, called, normalized, substitute};
use crate::walk;

/// More nodes than anyone writes. Formulas that use each other twice double at each step.
const LARGEST_FORMULA: usize = 2000;
const MOST_DEFINITIONS: usize = 256;

/// A relation of the config file or of `CREATE RELATION`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RelationDefinition {
    #[serde(skip)]
    pub name: String,
    pub definition: String,
    pub parent: Option<String>,
}

pub struct Vocabulary {
    entries: Vec<Entry>,
}

struct Entry {
    name: String,
    /// With a formula, only what the formula implies.
    predicate: Predicate,
    /// A condition over `a` and `b`.
    formula: Option<ast::Expr>,
    config: Option<RelationDefinition>,
}

impl Vocabulary {
    /// A later definition replaces an earlier one of its name. `is_taken` knows SQL's functions.
    pub(crate) fn new(
        definitions: &[RelationDefinition],
        depth: usize,
        is_taken: &dyn Fn(&str) -> bool,
    ) -> Result<Self> {
        if definitions.len() > MOST_DEFINITIONS {
            return Err(Error::limit(format!(
                "more than {MOST_DEFINITIONS} relations are defined"
            )));
        }
        let lowered = |config: &RelationDefinition| RelationDefinition {
            name: config.name.to_lowercase(),
            parent: config.parent.as_deref().map(str::to_lowercase),
            definition: config.definition.clone(),
        };
        let mut waiting = definitions
            .iter()
            .rev()
            .map(lowered)
            .unique_by(|config| config.name.clone())
            .collect_vec();
        let ogc = relation::OGC
            .iter()
            .map(|name| (*name, relation::ogc(name).map(Predicate::Matrices)));
        let paper = relation::PAPER
            .iter()
            .map(|name| (*name, relation::paper(name)));
        let built_in = [("&&", Some(Predicate::StoredBoxesIntersect))]
            .into_iter()
            .chain(paper)
            .chain(ogc);
        let kept = built_in.filter(|(name, _)| waiting.iter().all(|config| config.name != *name));
        let entry = |(name, predicate): (&str, Option<_>)| {
            Some(Entry {
                name: name.into(),
                predicate: predicate?,
                formula: None,
                config: None,
            })
        };
        let mut definer = Definer {
            vocabulary: Self {
                entries: kept.filter_map(entry).collect(),
            },
            waiting: Vec::new(),
            open: Vec::new(),
            depth,
        };
        for RelationDefinition { name, .. } in &waiting {
            let is_word = name.starts_with(char::is_alphabetic)
                && name.chars().all(|c| c.is_alphanumeric() || c == '_');
            if !is_word
                || name.starts_with("st_")
                || is_taken(name) && !relation::PAPER.contains(&name.as_str())
            {
                return Err(Error::invalid(format!(
                    "relation {name}: the name must be a word that is no function's, and not begin with st_"
                )));
            }
        }
        definer.waiting = std::mem::take(&mut waiting);
        while let Some(config) = definer.waiting.pop() {
            definer.define(config)?;
        }
        Ok(definer.vocabulary)
    }

    fn entry(&self, name: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.name == name)
    }

    pub(crate) fn predicate(&self, name: &str) -> Option<&Predicate> {
        self.entry(name)
            .filter(|entry| entry.formula.is_none())
            .map(|entry| &entry.predicate)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|entry| entry.name.as_str())
    }
}

impl Relations for Vocabulary {
    fn is_relation(&self, name: &str) -> bool {
        self.entry(name).is_some()
    }

    fn formula(&self, name: &str) -> Option<&ast::Expr> {
        self.entry(name)?.formula.as_ref()
    }
}

/// Takes in definitions, each after those that it uses.
struct Definer {
    vocabulary: Vocabulary,
    waiting: Vec<RelationDefinition>,
    /// The definitions under way, outermost first.
    open: Vec<String>,
    depth: usize,
}

impl Relations for Definer {
    fn is_relation(&self, name: &str) -> bool {
        self.names().contains(&name)
    }

    fn formula(&self, _: &str) -> Option<&ast::Expr> {
        None
    }
}

/// What a definition implies, and whether that is all that it says.
struct Meaning {
    predicate: Predicate,
    exact: bool,
}

impl Definer {
    fn names(&self) -> impl Iterator<Item = &str> {
        let others = self
            .waiting
            .iter()
            .map(|config| &config.name)
            .chain(&self.open);
        self.vocabulary.names().chain(others.map(String::as_str))
    }

    fn define(&mut self, config: RelationDefinition) -> Result<()> {
        self.open.push(config.name.clone());
        let entry = self
            .read(&config)
            .map_err(|error| error.context(format_args!("relation {}", config.name)))?;
        self.vocabulary.entries.push(entry);
        self.open.pop();
        Ok(())
    }

    fn read(&mut self, config: &RelationDefinition) -> Result<Entry> {
        let tokens = tokenize(&config.definition)?;
        if tokens.is_empty() {
            return Err(Error::invalid("its definition is empty"));
        }
        let mut expr = Syntax {
            relations: self,
            depth: self.depth,
        }
        .expression(&config.definition, tokens)?;
        let mut meaning = self.meaning(&mut expr, config.parent.is_some())?;
        if let Some(parent) = &config.parent {
            let mut under = ast::Expr::Identifier(Ident::new(parent));
            let inherited = self.meaning(&mut under, false)?;
            meaning = Meaning {
                predicate: inherited.predicate.and(meaning.predicate),
                exact: inherited.exact && meaning.exact,
            };
            expr = ast::Expr::BinaryOp {
                left: Box::new(under),
                op: BinaryOperator::And,
                right: Box::new(ast::Expr::Nested(Box::new(expr))),
            };
        }
        if meaning.predicate.may().is_empty() {
            return Err(Error::invalid("it is empty: no two shapes can stand in it"));
        }
        let formula = (!meaning.exact).then(|| self.expand(expr)).transpose()?;
        Ok(Entry {
            name: config.name.clone(),
            predicate: meaning.predicate,
            formula,
            config: Some(config.clone()),
        })
    }

    fn lookup(&mut self, name: &str) -> Result<&Entry> {
        if self.open.iter().any(|open| open == name) {
            return Err(Error::invalid(format!(
                "it is circular: {} uses {name}",
                self.open.join(" uses ")
            )));
        }
        if let Some(at) = self.waiting.iter().position(|config| config.name == name) {
            let config = self.waiting.remove(at);
            self.define(config)?;
        }
        let unknown = || {
            Error::invalid(format!(
                "unknown relation {name}{}",
                suggestion(name, self.names())
            ))
        };
        self.vocabulary.entry(name).ok_or_else(unknown)
    }

    /// Reads AND, OR and NOT of names and patterns, and spells those out as calls on `a` and `b`.
    fn meaning(&mut self, expr: &mut ast::Expr, has_parent: bool) -> Result<Meaning> {
        let [a, b] = ["a", "b"].map(|name| ast::Expr::Identifier(Ident::new(name)));
        let anything = Predicate::Matrices(MatrixSet::all());
        match expr {
            ast::Expr::Nested(inner) => return self.meaning(inner, has_parent),
            ast::Expr::UnaryOp {
                op: UnaryOperator::Not,
                expr,
            } => {
                let Meaning { predicate, exact } = self.meaning(expr, has_parent)?;
                return Ok(Meaning {
                    predicate: if exact { predicate.not() } else { anything },
                    exact,
                });
            }
            ast::Expr::BinaryOp {
                left,
                op: op @ (BinaryOperator::And | BinaryOperator::Or),
                right,
            } => {
                let (left, right) = (
                    self.meaning(left, has_parent)?,
                    self.meaning(right, has_parent)?,
                );
                let join = if *op == BinaryOperator::And {
                    Predicate::and
                } else {
                    Predicate::or
                };
                return Ok(Meaning {
                    predicate: join(left.predicate, right.predicate),
                    exact: left.exact && right.exact,
                });
            }
            ast::Expr::Identifier(name) => {
                let name = self.lookup(&normalized(name))?.name.clone();
                *expr = call(&name, [a, b]);
            }
            ast::Expr::Value(text) if matches!(text.value, Value::SingleQuotedString(_)) => {
                *expr = call("st_relate", [a, b, expr.clone()])
            }
            _ => {}
        }
        match self.of_call(expr, has_parent)? {
            Some(meaning) => Ok(meaning),
            None if has_parent => Ok(Meaning {
                predicate: anything,
                exact: false,
            }),
            None => Err(Error::invalid(format!(
                "{expr} is no relation or pattern, so declare a parent for the filter to come from"
            ))),
        }
    }

    fn of_call(&mut self, expr: &ast::Expr, has_parent: bool) -> Result<Option<Meaning>> {
        let Some((name, arguments)) = called(expr) else {
            return Ok(None);
        };
        let operands = arguments
            .iter()
            .take(2)
            .map(|argument| argument.to_string().to_lowercase())
            .join(",");
        if operands != "a,b" && operands != "b,a" {
            return Ok(None);
        }
        let literal = arguments.get(2).and_then(|third| {
            if let ast::Expr::Value(third) = third {
                Some(&third.value)
            } else {
                None
            }
        });
        let (predicate, exact) = match (name.as_str(), arguments.len(), literal) {
            ("st_relate", 3, Some(Value::SingleQuotedString(pattern))) => {
                (Predicate::Matrices(MatrixSet::pattern(pattern)?), true)
            }
            ("st_dwithin", 3, Some(Value::Number(limit, _))) => (
                Predicate::Within(Distance {
                    limit: limit.parse().map_err(Error::invalid)?,
                    strict: false,
                }),
                true,
            ),
            (_, 2, _) if !has_parent || self.is_relation(&name) => {
                let entry = self.lookup(&name)?;
                (entry.predicate.clone(), entry.formula.is_none())
            }
            _ => return Ok(None),
        };
        Ok(Some(Meaning {
            predicate: if operands == "a,b" {
                predicate
            } else {
                predicate.converse()
            },
            exact,
        }))
    }

    /// Puts other formulas in place of their calls, and refuses anything that reads a table.
    fn expand(&mut self, mut formula: ast::Expr) -> Result<ast::Expr> {
        let expand = |expr: &mut ast::Expr| match (&*expr, called(expr)) {
            (ast::Expr::Identifier(name), _)
                if matches!(&*name.value.to_lowercase(), "a" | "b") =>
            {
                Ok(())
            }
            (
                ast::Expr::Identifier(_)
                | ast::Expr::CompoundIdentifier(_)
                | ast::Expr::Subquery(_)
                | ast::Expr::Exists { .. }
                | ast::Expr::InSubquery { .. },
                _,
            ) => Err(Error::invalid(format!(
                "it may use only the shapes a and b, not {expr}"
            ))),
            (_, Some((name, arguments))) if self.is_relation(&name) => {
                if let (Some(used), [a, b]) = (&self.lookup(&name)?.formula, &arguments[..]) {
                    *expr = substitute(used, a, b);
                }
                match walk::size(expr) > LARGEST_FORMULA {
                    true => Err(Error::limit("it expands too far")),
                    false => Ok(()),
                }
            }
            _ => Ok(()),
        };
        walk::try_each_expr(&mut formula, expand)?;
        Ok(formula)
    }
}
