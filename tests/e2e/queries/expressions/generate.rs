//! Random scalar expressions of a given type, over the columns of one row and over literals.

use fastrand::Rng;
use geofed_shared::function::{self, Body, Formal, Function, Volatility};
use geofed_shared::types::Type;
use geofed_shared::types::cast;
use itertools::Itertools;

pub(super) const ROWS: usize = 60;

/// The values of one declared type.
struct Pool {
    name: &'static str,
    of: Type,
    /// The functions that it is for. If there are none, the table has a column of it.
    functions: Vec<&'static str>,
    values: Vec<&'static str>,
}

pub(super) struct Generator {
    pub(super) random: Rng,
    pools: Vec<Pool>,
    functions: Vec<&'static Function>,
    nesting: usize,
}

pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Generator {
    pub(super) fn new(seed: u64) -> Self {
        let pools = include_str!("values.txt")
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(|line| {
                let (head, values) = line.split_once(" ; ").unwrap();
                let (name, functions) = head.split_once(": ").unwrap_or((head, ""));
                Pool {
                    name,
                    of: name.parse().unwrap(),
                    functions: functions.split_whitespace().collect(),
                    values: values.split(" ; ").collect(),
                }
            });
        let is_testable = |function: &&Function| {
            let properties = &function.properties;
            matches!(function.body, Body::Scalar(_))
                && !function.is_spatial()
                && !properties.is_internal
                && properties.volatility != Volatility::Volatile
        };
        Self {
            random: Rng::with_seed(seed),
            pools: pools.collect(),
            nesting: 0,
            functions: function::all().iter().filter(is_testable).collect(),
        }
    }

    fn columns(&self) -> impl Iterator<Item = (usize, &Pool)> {
        self.pools
            .iter()
            .enumerate()
            .filter(|(_, pool)| pool.functions.is_empty())
    }

    /// The statements that make the table `vals`, with two columns of each type.
    pub(super) fn table(&self) -> String {
        let mut random = Rng::with_seed(0);
        let columns = self
            .columns()
            .map(|(at, pool)| format!("a{at} {0}, b{at} {0}", pool.name))
            .join(", ");
        let rows = (0..ROWS).map(|id| {
            let pools = self.columns().flat_map(|(_, pool)| [pool, pool]);
            let mut values = pools.map(|pool| {
                pool.values
                    .get(random.usize(..=pool.values.len()))
                    .map_or("NULL".into(), |value| quoted(value))
            });
            format!("({id}, {})", values.join(", "))
        });
        format!(
            "CREATE TABLE vals (id int PRIMARY KEY, {columns}); INSERT INTO vals VALUES {}",
            rows.collect_vec().join(", ")
        )
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.random.usize(..items.len())].clone()
    }

    pub(super) fn any_type(&mut self) -> Type {
        let types = self
            .columns()
            .map(|(_, pool)| pool.of.clone())
            .collect_vec();
        self.pick(&types)
    }

    /// A type that may stand where `of` is wanted.
    fn like(&mut self, of: &Type) -> Type {
        let other = (0..8).map(|_| self.any_type()).find(|other| {
            other.category() == of.category()
                && other.element().is_none()
                && cast::context(other, of) == Some(cast::Context::Implicit)
        });
        other
            .filter(|_| self.random.u8(..3) == 0 && of.space().is_none())
            .unwrap_or(of.clone())
    }

    fn leaf(&mut self, of: &Type) -> String {
        let pools = self
            .columns()
            .filter(|(_, pool)| pool.of == *of)
            .map(|(at, _)| at)
            .collect_vec();
        if pools.is_empty() {
            return format!("NULL::{of}");
        }
        let at = self.pick(&pools);
        let (name, value) = (
            self.pools[at].name,
            self.pick(&self.pools[at].values.clone()),
        );
        let is_bare = matches!(name, "int4" | "numeric")
            && value.parse::<f64>().is_ok_and(f64::is_finite)
            && value.contains('.') == (name == "numeric");
        match self.random.u8(..20) {
            0 => format!("NULL::{name}"),
            1..4 if is_bare => format!("({value})"),
            1..8 => format!("{}::{name}", quoted(value)),
            _ => format!("{}{at}", self.pick(&["a", "b"])),
        }
    }

    pub(super) fn expr(&mut self, of: &Type, depth: usize) -> String {
        self.nesting += 1;
        let expr = self.any_form(of, depth);
        self.nesting -= 1;
        match of.innermost().is_string() && self.random.u8(..16) == 0 {
            true => format!("({expr} COLLATE \"C\")"),
            false => expr,
        }
    }

    fn any_form(&mut self, of: &Type, depth: usize) -> String {
        if depth == 0 {
            return self.leaf(of);
        }
        let below = self.random.usize(..depth);
        let similar = |this: &mut Self| {
            let like = this.like(of);
            this.expr(&like, below)
        };
        match self.random.u8(..20) {
            0..3 => self.cast(of, below),
            3 => match self.random.u8(..5) {
                0 => format!(
                    "CASE WHEN {} THEN {} ELSE {} END",
                    self.expr(&Type::Bool, below),
                    similar(self),
                    self.expr(of, below)
                ),
                1 => format!("coalesce({}, {})", similar(self), self.expr(of, below)),
                2 if *of != Type::Json => {
                    format!("nullif({}, {})", self.expr(of, below), similar(self))
                }
                3 if *of != Type::Json => format!(
                    "{}({}, {})",
                    self.pick(&["least", "greatest"]),
                    similar(self),
                    self.expr(of, below)
                ),
                _ if let Some(element) = of.element() => format!(
                    "ARRAY[{}, {}]",
                    self.expr(element, below),
                    self.expr(element, below)
                ),
                _ => format!(
                    "(ARRAY[{}, {}])[{}]",
                    similar(self),
                    self.expr(of, below),
                    self.random.u8(..4)
                ),
            },
            4..14 if *of == Type::Bool => self.predicate(below),
            _ => self.call(of, below).unwrap_or_else(|| self.cast(of, below)),
        }
    }

    fn cast(&mut self, to: &Type, depth: usize) -> String {
        let from = std::iter::repeat_with(|| self.any_type())
            .find(|from| cast::context(from, to).is_some())
            .unwrap();
        let names = self
            .columns()
            .filter(|(_, pool)| pool.of == *to)
            .map(|(_, pool)| pool.name.to_owned());
        let modified = matches!(
            to,
            Type::Time | Type::Timestamp | Type::TimestampTz | Type::Interval
        )
        .then(|| format!("{}(1)", to.short_name()));
        let names = names.chain(modified).chain([to.to_string()]).collect_vec();
        format!("({})::{}", self.expr(&from, depth), self.pick(&names))
    }

    fn predicate(&mut self, depth: usize) -> String {
        let of = std::iter::repeat_with(|| self.any_type())
            .find(|of| *of != Type::Json)
            .unwrap();
        let [a, b, c] = [(); 3].map(|()| {
            let like = self.like(&of);
            self.expr(&like, depth)
        });
        let (operator, not) = (
            self.pick(&["=", "<>", "<", "<=", ">", ">="]),
            self.pick(&["", "NOT "]),
        );
        match self.random.u8(..12) {
            0 => format!("({a} IS {not}NULL)"),
            1 => format!("({a} IS {not}DISTINCT FROM {b})"),
            2 => format!("({a} {not}BETWEEN {b} AND {c})"),
            3 => format!("({a} {not}IN ({b}, {c}))"),
            4 if of.element().is_none() => format!(
                "({a} {operator} {}(ARRAY[{b}, {c}]))",
                self.pick(&["ANY", "ALL"])
            ),
            5 => format!("(({a}, {b}) {operator} ({c}, {a}))"),
            6 => format!(
                "({not}{} {} {})",
                self.expr(&Type::Bool, depth),
                self.pick(&["AND", "OR"]),
                self.expr(&Type::Bool, depth)
            ),
            7 => format!(
                "({} IS {not}{})",
                self.expr(&Type::Bool, depth),
                self.pick(&["TRUE", "FALSE", "UNKNOWN"])
            ),
            _ => format!("({a} {operator} {b})"),
        }
    }

    /// A function or an operator of the library that gives `of`.
    fn call(&mut self, of: &Type, depth: usize) -> Option<String> {
        let has_array = |of: &Type| {
            self.columns()
                .any(|(_, pool)| pool.of.element() == Some(of))
        };
        let gives = |function: &&Function| match (
            &function.signature.returns,
            function.signature.returns_set,
        ) {
            (Formal::Exact(returns), false) => returns == of,
            // A subquery is computed even for the rows that a CASE around it passes over.
            (Formal::Exact(returns), true) => self.nesting == 1 && Some(returns) == of.element(),
            (Formal::Array, false) => of.element().is_some(),
            (Formal::Element, false) => has_array(of),
            _ => false,
        };
        let candidates = self.functions.iter().copied().filter(gives).collect_vec();
        let function = *self.random.choice(&candidates)?;
        let signature = &function.signature;
        let element = if signature.returns.exact().is_some() {
            self.pick(&[Type::Int4, Type::Text, Type::Float8, Type::Numeric])
        } else {
            of.innermost().clone()
        };
        let required = signature
            .parameters
            .iter()
            .filter(|parameter| parameter.default.is_none())
            .count();
        let count = self
            .random
            .usize(required..=signature.parameters.len() + 2 * usize::from(signature.is_variadic));
        let arguments = (0..count).map(|at| match &signature.parameter(at).unwrap().formal {
            Formal::Exact(wanted) => self.argument(function.name, wanted, depth),
            Formal::Array => self.expr(&element.clone().array(), depth),
            Formal::Element if !function.name.starts_with("to_json") => self.expr(&element, depth),
            Formal::Record => format!("ROW({})", self.anything(depth)),
            _ => self.anything(depth),
        });
        let (name, arguments) = (function.name, arguments.collect_vec());
        Some(match &arguments[..] {
            [only] if function.is_operator() => format!("({name} {only})"),
            [left, right] if function.is_operator() => format!("({left} {name} {right})"),
            _ if signature.returns_set && name != "generate_series" => {
                format!("ARRAY(SELECT pg_catalog.{name}({}))", arguments.join(", "))
            }
            _ if signature.returns_set => return None,
            _ if matches!(name, "least" | "greatest") => {
                format!("{name}({})", arguments.join(", "))
            }
            _ => format!("pg_catalog.{name}({})", arguments.join(", ")),
        })
    }

    fn anything(&mut self, depth: usize) -> String {
        let of = self.any_type();
        self.expr(&of, depth)
    }

    fn argument(&mut self, function: &str, of: &Type, depth: usize) -> String {
        match self
            .pools
            .iter()
            .find(|pool| pool.of == *of && pool.functions.contains(&function))
        {
            Some(pool) if self.random.u8(..4) > 0 => format!(
                "{}::{of}",
                quoted(pool.values[self.random.usize(..pool.values.len())])
            ),
            // A literal with no type, which the other arguments or the function must settle.
            _ if self.random.u8(..8) == 0
                && let Some(pool) = self.pools.iter().find(|pool| pool.of == *of) =>
            {
                quoted(pool.values[self.random.usize(..pool.values.len())])
            }
            _ => {
                let like = self.like(of);
                self.expr(&like, depth)
            }
        }
    }
}
