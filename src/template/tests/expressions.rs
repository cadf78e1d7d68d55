use super::*;

#[track_caller]
fn assert_all(cases: &[(&str, Json)]) {
    for (text, expected) in cases {
        assert_eq!(
            evaluate(text).map(|value| value.to_json()).map_err(|error| error.to_string()),
            Ok(expected.to_string()),
            "{text}"
        );
    }
}

#[test]
fn text_is_an_expression_only_between_single_brackets() {
    assert_all(&[
        ("[[x]", json!("[x]")),
        ("[x] y", json!("[x] y")),
        ("[ CONCAT ( 'it''s' ,\n -4 ) ]", json!("it's-4")),
        ("[concat('[', 'true()]')]", json!("[true()]")),
        ("[json('{a: [1, {\"B\": 2,}]}').A[1]['b']]", json!(2)),
    ]);
}

#[test]
fn logic_and_numbers() {
    assert_all(&[
        ("[if(or(true(), fail('lazy')), 1, div(1, 0))]", json!(1)),
        ("[coalesce(null(), bool('FALSE'), 3)]", json!(false)),
        (
            "[createArray(less('b', 'B'), less('B', 'c'), equals('b', 'B'), equals(1, '1'))]",
            json!([true, true, false, false]),
        ),
        (
            "[createArray(div(-9, 4), mod(-9, 4), min(range(3, 4)), max(2, 11), int('-12'))]",
            json!([-2, -1, 3, 11, -12]),
        ),
    ]);
}

#[test]
fn strings() {
    assert_all(&[
        (
            "[format('{{{0,4}|{1:D3}|{2:X2}|{3:N0}|{4}}}', 'ab', 9, 171, 9876543, true())]",
            json!("{  ab|009|AB|9,876,543|True}"),
        ),
        (
            "[createArray(startsWith('Gear', 'gE'), contains('Gear', 'gE'), lastIndexOf('abAB', 'ab'))]",
            json!([true, false, 2]),
        ),
        ("[split('a;b,,c', createArray(',', ';'))]", json!(["a", "b", "", "c"])),
        (
            "[createArray(length('a😀'), take('gear', 9), skip('gear', -1), padLeft(7, 3, '0'))]",
            json!([3, "gear", "gear", "007"]),
        ),
        ("[string(createObject('on', true(), 'all', createArray(null())))]", json!(r#"{"on":true,"all":[null]}"#)),
        ("[base64ToJson(base64('[1]'))]", json!([1])),
        ("[uri('https://h.test/a/b', '../c?d')]", json!("https://h.test/c?d")),
        ("[uriComponentToString(concat(uriComponent('ä &'), '+'))]", json!("ä & ")),
        (
            "[createArray(uniqueString('a', 'b'), guid('a'))]",
            json!(["i3z4v3sp6aooa", "3703365d-5a9f-59b4-bca7-b9681389e4c1"]),
        ),
    ]);
}

#[test]
fn arrays_objects_and_lambdas() {
    assert_all(&[
        (
            "[union(json('{a:{x:1},l:[1]}'), json('{A:{y:2},l:[2]}'), json('{l:null}'))]",
            json!({ "A": { "x": 1, "y": 2 }, "l": [2] }),
        ),
        ("[intersection(createArray(3, 1, 3, 2), createArray(2, 3))]", json!([3, 2])),
        ("[objectKeys(json('{c:1,B:1,a:1}'))]", json!(["a", "B", "c"])),
        (
            "[createArray(tryGet(json('{}'), 'a', 'b'), indexFromEnd(range(0, 5), 2), first(createArray()))]",
            json!([null, 3, null]),
        ),
        ("[reduce(range(1, 4), 1, lambda('p', 'n', mul(lambdaVariables('p'), lambdaVariables('n'))))]", json!(24)),
        (
            "[sort(split('bb,a,cc', ','), lambda('l', 'r', greater(length(lambdaVariables('l')), length(lambdaVariables('r')))))]",
            json!(["bb", "cc", "a"]),
        ),
        ("[groupBy(range(0, 3), lambda('n', string(mod(lambdaVariables('n'), 2))))]", json!({ "0": [0, 2], "1": [1] })),
    ]);
}

#[test]
fn dates_networks_and_ids() {
    assert_all(&[
        ("[dateTimeAdd('2023-01-31T12:00:00Z', 'P1MT1H')]", json!("2023-03-02T13:00:00Z")),
        ("[dateTimeToEpoch(dateTimeFromEpoch(86400))]", json!(86400)),
        (
            "[createArray(cidrSubnet('172.16.9.9/16', 20, 2), cidrHost('172.16.0.0/24', 0))]",
            json!(["172.16.32.0/20", "172.16.0.1"]),
        ),
        ("[resourceId('A.B/c/d/', 'x', 'y')]", json!(format!("{GROUP}/providers/A.B/c/x/d/y"))),
        ("[resourceId('other', 'A.B/c', 'x')]", json!(GROUP.replace("/rg", "/other/providers/A.B/c/x"))),
        (
            "[extensionResourceId(tenantResourceId('A.B/c', 'x'), 'D.E/f', 'y')]",
            json!("/providers/A.B/c/x/providers/D.E/f/y"),
        ),
        ("[providers('A.B', 'WIDGETS').apiVersions[0]]", json!("2024-01-01")),
    ]);
}

#[test]
fn an_error_says_what_was_expected_and_where() {
    for (text, part) in [
        (
            "[concat('a' 'b')]",
            "needs ',' or ')', but has '''. This is at resources[0].properties.result, at character 13",
        ),
        ("[concat(\"a\")]", "strings take single quotes"),
        ("[add(1.5, 1)]", "Write json('0.5')"),
        ("[add(1, 'x')]", "Argument 2 of 'add' must be an integer, but is the string 'x'"),
        ("[add(1)]", "must be 2, but is 1"),
        ("[json('{size: 1}').sise]", "lacks the member 'sise'. Its members are 'size'"),
        ("[range(0, 2)[2]]", "the array's length is 2"),
        ("[mul(9223372036854775807, 2)]", "'mul'"),
        ("[nope()]", "There is no function 'nope'"),
        ("[newGuid()]", "defaultValue"),
        ("[copyIndex()]", "in no loop"),
        ("[resourceId('A.B/c/d', 'x')]", "That is 2, not 1"),
    ] {
        let message = evaluate(text).unwrap_err().to_string();
        assert!(message.contains(part), "{message}");
    }
}

#[test]
fn whatever_is_built_from_a_secure_value_is_secure_and_its_neighbours_are_not() {
    let shown =
        |text: &str| secrets::redacted(&evaluate(&text.replace('$', "parameters('secret')")).unwrap()).to_json();
    for text in [
        "[base64($)]",
        "[length($)]",
        "[split($, '-')[1]]",
        "[createObject($, 1)]",
        "[string(createArray($))]",
        "[first(items(createObject($, 1))).key]",
    ] {
        assert_eq!(shown(text), r#""*****""#, "{text}");
    }
    assert_eq!(shown("[union(createObject('a', $), createObject('b', 1))]"), r#"{"a":"*****","b":1}"#);
    assert_eq!(shown("[skip(createArray($, 2), 1)]"), "[2]");
}

#[test]
fn odd_arguments_give_what_they_give_in_azure() {
    assert_all(&[
        ("[tryGet(createObject('a', null()), 'a', 'b')]", json!(null)),
        ("[objectKeys(createObject('_', 1, 'z', 2, 'a', 3, 'A', 4))]", json!(["a", "A", "z", "_"])),
        ("[createArray(less(1, json('1.5')), max(2, json('2.5')))]", json!([true, 2.5])),
        ("[dateTimeAdd('2023-01-01T00:00:00Z', 'P13M')]", json!("2024-01-31T00:00:00Z")),
        ("[dataUri(createArray())]", json!("data:application/json;charset=utf-8;base64,W10=")),
        ("[createArray(lastIndexOf('abc', ''), split('a b', createArray()))]", json!([2, ["a", "b"]])),
    ]);
}
