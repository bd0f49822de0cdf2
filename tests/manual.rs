//! The manual's links, paths and test names lead somewhere, and the front page lists every name of the root.

use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(root().join(path)).unwrap()
}

fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

/// Each page, without its blocks of code.
fn pages() -> Vec<(PathBuf, String)> {
    let paths = files_in(&root().join("docs"), "md").into_iter().chain([root().join("README.md")]);
    paths.map(|path| (path.clone(), prose(&read(path)))).collect()
}

fn prose(text: &str) -> String {
    text.split("```").step_by(2).collect()
}

fn code_spans(prose: &str) -> impl Iterator<Item = &str> {
    prose.split('`').skip(1).step_by(2)
}

/// `check` returns what it has found on a page, each with whether it is right.
fn assert_sound(check: impl Fn(&Path, &str) -> Vec<(String, bool)>) {
    let (mut seen, mut broken) = (0, Vec::new());
    for (path, text) in pages() {
        for (what, is_sound) in check(&path, &text) {
            seen += 1;
            broken.extend((!is_sound).then(|| format!("{}: {what}", path.display())));
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    assert!(seen >= 20, "only {seen} were found, so the pages are not read as they should be");
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let slug = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    prose(&read(page)).lines().any(|line| line.starts_with('#') && slug(line) == anchor)
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    assert_sound(|page, text| {
        let check = |rest: &str| {
            let link = rest.split(')').next().unwrap();
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.into() } else { page.with_file_name(file) };
            (link.into(), target.is_file() && (anchor.is_empty() || has_heading(&target, anchor)))
        };
        text.split("](").skip(1).map(check).collect()
    });
}

#[test]
fn every_path_exists() {
    let is_ours = |word: &&str| {
        let folder = word.split_once('/').map_or("", |(folder, _)| folder);
        let is_in = |base: &str| !folder.is_empty() && root().join(base).join(folder).is_dir();
        word.ends_with(".rs") || is_in("") || is_in("src")
    };
    assert_sound(|page, text| {
        let exists =
            |word: &str| ["", "src"].iter().any(|base| root().join(base).join(word).exists());
        // Commands count too, in blocks of code or not.
        let whole = read(page);
        let in_commands = whole.split("```sh").skip(1).filter_map(|rest| rest.split("```").next());
        let words = code_spans(text).chain(in_commands).flat_map(str::split_whitespace);
        words.filter(is_ours).map(|word| (word.into(), exists(word))).collect()
    });
}

#[test]
fn every_check_names_a_module_or_a_test_of_its_suite() {
    assert_sound(|_, text| {
        let check = |span: &str| {
            let (suite, filter) = span.split_once(' ')?;
            let (folder, file) = (root().join("tests").join(suite), format!("tests/{suite}.rs"));
            let file = root().join(file);
            let files = if folder.is_dir() {
                files_in(&folder, "rs")
            } else {
                file.is_file().then(|| vec![file])?
            };
            let has_it = |path: &PathBuf| {
                let is_a_test = |line: &str| line.contains("fn ") && line.contains(filter);
                path.file_stem().is_some_and(|it| it == filter) || read(path).lines().any(is_a_test)
            };
            Some((span.into(), files.iter().any(has_it)))
        };
        code_spans(text).filter_map(check).collect()
    });
}

#[test]
fn the_front_page_lists_every_name_of_the_root() {
    let source = read("src/lib.rs");
    let (front_page, items) = source.split_once("#![doc = include_str!").unwrap();
    let is_in_a_name = |it: char| it.is_alphanumeric() || it == '_';
    let reexports = items.split("\npub use ").skip(1).flat_map(|rest| {
        let list = rest.split_once("::").unwrap().1.split(';').next().unwrap();
        list.split(move |it| !is_in_a_name(it)).filter(|name| !name.is_empty())
    });
    let modules = items.split("\npub mod ").skip(1);
    let modules = modules.filter_map(|rest| rest.split(|it| !is_in_a_name(it)).next());
    let names: Vec<_> = reexports.chain(modules).collect();
    let is_listed =
        |name: &str| code_spans(front_page).any(|it| it.trim_start_matches("mod@") == name);
    let missing: Vec<_> = names.iter().filter(|name| !is_listed(name)).collect();
    assert!(missing.is_empty() && names.len() > 60, "{missing:?} of {}", names.len());
}
